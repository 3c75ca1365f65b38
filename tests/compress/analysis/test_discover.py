"""Models with something unusual about them: ties, attention, weights that are read, own types."""

import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

import tnlayers as tl
from tests.helpers import compress, error, factorized, gpt, macs, mlp, params, tokens, vectors
from tnlayers.compress._modules import _registry, _rows
from tnlayers.nn._attention import SplitAttention


def reloaded(model, folder, fresh=None):
    tl.save(model, folder)
    return tl.load(folder, fresh)


def bert():
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=400, intermediate_size=32, max_position_embeddings=32, **sizes
    )
    model = transformers.BertForMaskedLM(config).eval()
    nn.init.normal_(model.cls.predictions.bias)
    return model


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("build", [gpt, bert])
@pytest.mark.slow
def test_a_tied_table_and_head_shrink_together_and_stay_tied(build, inplace, tmp_path):
    model, batches = build(), tokens()
    dense = copy.deepcopy(model)
    small = compress(model, batches, keep_params=0.15, inplace=inplace)
    assert 0.1 <= params(small) / params(dense) <= 0.15
    assert sum(row.params.before - row.params.after for row in tl.report(small).layers) == (
        params(dense) - params(small)
    )
    again = compress(reloaded(small, tmp_path), batches, keep_params=0.7, distill_steps=3)
    ids = torch.arange(24)[None]  # with the padding's
    for own in (small, reloaded(small, tmp_path), copy.deepcopy(small), again):
        own.tie_weights()
        table, head = own.get_input_embeddings(), own.get_output_embeddings()
        assert table.in_factor is head.out_factor and table.out_factor is head.in_factor
        assert torch.equal(table.weight, head.weight)
        back = tl.decompress(own)
        assert params(back) == params(dense) and back._tied_weights_keys == dense._tied_weights_keys
        assert back.get_input_embeddings().weight is back.get_output_embeddings().weight
        torch.testing.assert_close(back(ids).logits, own(ids).logits, atol=1e-4, rtol=1e-4)
        if build is bert:
            assert own.cls.predictions.bias is head.bias
            assert torch.equal(head.bias, dense.cls.predictions.bias)
    with pytest.raises(ValueError, match="untie"):
        head.truncate(1)


def test_a_tied_fit_serves_both_uses():
    class Tied(nn.Module):
        def __init__(self):
            super().__init__()
            self.table, self.head = nn.Embedding(97, 32), nn.Linear(32, 97, bias=False)
            self.head.weight = self.table.weight

        def forward(self, ids):
            # The table serves through two directions, and the head through two others.
            return self.head(F.pad(self.table(ids)[..., :2], (30, 0)))

    model, ids = Tied(), torch.arange(97)[None]
    small = compress(model, tokens(16), keep_params=1, overrides={"table": ("lowrank", 4)})
    assert small.head.rank == 4 and error(small(ids), model(ids)) < 0.15


@pytest.mark.parametrize("options", [{"exclude": "lm_head"}, {"include": ["*.wte", "*.h"]}])
def test_a_tie_that_cannot_change_whole_stays_dense(options):
    small = compress(gpt(), tokens(), keep_params=0.3, **options)
    assert small.lm_head.weight is small.transformer.wte.weight
    assert tl.report(small).layers[0].reason.startswith("tied to lm_head")
    with pytest.raises(tl.CompressionError, match="only 'lowrank' and 'skeleton' keep a tie"):
        compress(gpt(), tokens(), overrides={"lm_head": ("tt", 2)})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_first": True, "bias": False},
        {"add_bias_kv": True, "add_zero_attn": True},
        {"kdim": 6, "vdim": 10, "batch_first": True},
    ],
    ids=str,
)
def test_split_attention_equals_torchs(options):
    dense = nn.MultiheadAttention(8, 2, **options).eval()
    for parameter in dense.parameters():
        nn.init.normal_(parameter, std=0.4)
    split = SplitAttention(dense)
    torch.testing.assert_close(split.packed().state_dict(), dense.state_dict())
    future = torch.ones(4, 5, dtype=torch.bool).triu(1)
    for batch, weights, average in itertools.product((3, 0), (True, False), (True, False)):
        inputs = [torch.randn(3, n, d) for n, d in ((4, 8), (5, dense.kdim), (5, dense.vdim))]
        inputs = [
            x[0] if not batch else x if dense.batch_first else x.transpose(0, 1) for x in inputs
        ]
        padding = torch.arange(5) >= (torch.tensor([[5], [3], [2]]) if batch else 3)
        for masks in (
            {},
            {"key_padding_mask": padding, "attn_mask": future},
            {"attn_mask": torch.randn(2 * max(batch, 1), 4, 5)},
            {"attn_mask": future, "is_causal": True},
        ):
            asked = {"need_weights": weights, "average_attn_weights": average, **masks}
            torch.testing.assert_close(split(*inputs, **asked), dense(*inputs, **asked))


@pytest.mark.filterwarnings("ignore:.*nested")
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.slow
def test_torchs_transformer_saves_macs_in_its_attention(batch_first, tmp_path):
    def build():
        return nn.Transformer(32, 2, 1, 1, 16, batch_first=batch_first).eval()

    model, batches = build(), [(torch.randn(8, 8, 32), torch.randn(8, 8, 32)) for _ in range(4)]
    small = compress(model, batches, keep_macs=0.5)
    assert {name.rpartition(".")[2] for name in factorized(small)} >= {"v_proj", "out_proj"}
    assert 0.45 <= macs(small, *batches[0]) / macs(copy.deepcopy(model).train(), *batches[0]) <= 0.5
    back = tl.decompress(small)
    build().load_state_dict(back.state_dict())
    mask = {"src_key_padding_mask": torch.zeros(8, 8, dtype=torch.bool)}
    for other in (
        back,
        reloaded(small, tmp_path, build()),
        tl.load(tmp_path, copy.deepcopy(small)),
    ):
        with torch.no_grad():
            assert error(other(*batches[0], **mask), small(*batches[0], **mask)) < 1e-4
    assert params(compress(small, batches, keep_params=0.7)) <= 0.7 * params(small)


def test_attention_that_is_excluded_stays_torchs():
    model = nn.TransformerEncoderLayer(16, 2, 128, batch_first=True)
    small = compress(model, [torch.randn(16, 10, 16)], exclude=nn.MultiheadAttention)
    assert type(small.self_attn) is nn.MultiheadAttention


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.applied, self.asked, self.used = (nn.Linear(32, 32) for _ in range(3))

    def forward(self, x):
        x = F.linear(x, weight=self.applied.weight, bias=2 * self.applied.bias).relu()
        x = self.asked(x.to(self.asked.weight.dtype))
        return self.used(x) * self.used.weight.norm()


def test_weights_that_the_model_reads_are_not_rebuilt(tmp_path):
    model, (x,) = Reader(), vectors(1)
    small = compress(model, vectors(16), keep_macs=0.7)
    assert set(factorized(small)) == {"applied", "asked"}
    assert tl.report(small).layers[2].reason == "the model uses its weight directly"
    assert torch.equal(small.applied.bias, model.applied.bias)
    expected = tl.decompress(small)(x)
    assert error(expected, model(x)) < 0.15
    exported = torch.export.export(small, (x,)).module()
    for own in (small, reloaded(small, tmp_path, Reader()), exported):
        assert 0.65 <= macs(own, x) / macs(model, x) <= 0.7 and error(own(x), expected) < 1e-5
    assert error(torch.compile(small, fullgraph=True, backend="eager")(x), expected) < 1e-5
    # Whoever does want the values gets them, with their gradient.
    layer = small.applied
    torch.testing.assert_close(x @ (layer.weight + 0).T + layer.bias, layer(x))
    assert torch.autograd.grad(layer.weight.sum(), layer.in_factor)[0].any()


class Router(nn.Module):
    """Applies a layer's weight, and reads its values too."""

    def __init__(self, read):
        super().__init__()
        self.body, self.gate, self.read = nn.Linear(32, 128), nn.Linear(128, 4), read

    def forward(self, x):
        hidden = self.body(x)
        return F.linear(hidden, self.gate.weight) + F.linear(hidden, self.read(self.gate.weight))


@pytest.mark.parametrize("read", [lambda w: w.type(torch.float32), lambda w: w.flip(0), torch.tanh])
def test_a_weight_that_is_both_applied_and_read_stays_dense(read):
    model, (x,) = Router(read), vectors(1)
    small = compress(model, vectors(16), keep_params=0.7)
    assert set(factorized(small)) == {"body"} and torch.equal(small.gate.weight, model.gate.weight)
    assert error(small(x), model(x)) < 0.05


class Doubled(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.inner = nn.Linear(inputs, outputs)

    def forward(self, x):
        return 2 * self.inner(x)


def scaled_copy(source, target, factor):
    target.load_state_dict({name: factor * value for name, value in source.state_dict().items()})
    return target


def test_a_registered_type_is_compressed_saved_and_given_back(tmp_path, monkeypatch):
    def build():
        return nn.Sequential(Doubled(32, 64), nn.ReLU(), nn.Linear(64, 2))

    def from_standard(linear):
        layer = Doubled(32, 64)
        scaled_copy(linear, layer.inner, 0.5)
        return layer

    monkeypatch.setitem(_registry.CUSTOM, Doubled, None)  # so that it is forgotten afterwards
    model, (x,) = build(), vectors(1)
    tl.register_layer(
        Doubled, lambda own: scaled_copy(own.inner, nn.Linear(32, 64), 2), from_standard
    )
    small = compress(model, vectors(), keep_params=0.5, distill_steps=2)
    assert list(factorized(small)) == ["0"] and error(small(x), model(x)) < 0.02
    back = tl.decompress(reloaded(small, tmp_path, build()))
    assert type(back[0]) is Doubled and error(back(x), small(x)) < 1e-5
    for wrong, message in (
        (lambda own: own.inner, "does not compute"),
        (lambda own: own, "one of"),
    ):
        tl.register_layer(Doubled, wrong)
        with pytest.raises(tl.CompressionError, match=message):
            compress(model, vectors())
    with pytest.raises(tl.CompressionError, match="supported already"):
        tl.register_layer(nn.Linear, lambda own: own)


@pytest.mark.parametrize("axes", [1, 3])
@pytest.mark.slow
def test_convolutions_of_one_and_three_axes(axes):
    conv = getattr(nn, f"Conv{axes}d")
    model = nn.Sequential(conv(2, 24, 3, padding=1), nn.ReLU(), conv(24, 24, 3, padding=1))
    x = torch.randn(64, 2, *[5] * axes)
    small = compress(model, [x], keep_macs=0.5)
    assert 0.45 <= macs(small, x) / macs(model, x) <= 0.5 and error(small(x), model(x)) < 0.5


def test_bags_with_offsets():
    class Bags(nn.Module):
        def __init__(self):
            super().__init__()
            self.bags = tl.TTEmbeddingBag(512, 16, mode="sum", rank=2).to_dense()

        def forward(self, ids, offsets):
            return self.bags(ids, offsets=offsets)

    model = Bags()
    batches = [(torch.randint(512, (90,)), torch.arange(0, 90, 3)) for _ in range(8)]
    small = compress(model, batches, keep_params=0.2, distill_steps=2)
    assert type(small.bags) is tl.TTEmbeddingBag
    assert error(small(*batches[0]), model(*batches[0])) < 0.02


def test_nested_outputs_an_unused_branch_and_one_that_only_some_batches_take():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.dropped, self.rare, self.idle = (
                mlp(),
                *(nn.Linear(32, 32) for _ in "abc"),
            )

        def forward(self, x):
            self.dropped(x)
            y = self.net(self.rare(x) if len(x) == 64 else x).cumsum(0)
            return {"a": [y, (y.argmax(1), None)], "b": {"c": y.tanh()}, "name": "text"}

    model, batches = Branches(), [*vectors(6), *vectors(6, 48)]
    small = compress(model, batches, keep_params=0.5, distill_steps=4)
    assert type(small.idle) is nn.Linear and 0.45 <= params(small) / params(model) <= 0.5
    assert error(small(batches[-1])["a"][0], model(batches[-1])["a"][0]) < 0.1


def test_very_wide_layers_keep_only_diagonals(monkeypatch):
    monkeypatch.setattr(_rows, "_MOST_INPUTS", 64)
    monkeypatch.setattr(_rows, "_MOST_OUTPUTS", 64)
    model, x = nn.Sequential(nn.Linear(128, 128, bias=False)), torch.randn(2048, 128)
    x[:, 8:] *= 0.01
    small = compress(model, [x], keep_params=0.2, max_memory=1024)
    assert error(small(x), model(x)) < 0.1


def test_an_optimizer_from_before_is_warned_of_when_its_model_changes_in_place():
    model = mlp()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    stale = model[2].weight
    compress(model, vectors(), keep_params=0.3, inplace=True)
    assert any(p is stale for p in optimizer.param_groups[0]["params"])
    assert any("optimizer" in warning for warning in tl.report(model).warnings)
    assert not any("optimizer" in w for w in tl.report(compress(mlp(), vectors())).warnings)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_trained_bag_compresses_as_well_as_its_table_would(sparse):
    table, ids = torch.randn(200, 4) @ torch.randn(4, 32), torch.randint(200, (2000, 5))
    bags = nn.EmbeddingBag.from_pretrained(table, freeze=False, mode="sum", sparse=sparse)
    model = nn.Sequential(bags, nn.Linear(32, 1))
    small = compress(model, ids, keep_params=0.2, distill_steps=2)
    assert type(small[0]) is tl.LowRankEmbeddingBag and small[0].sparse is sparse
    assert error(small(ids), model(ids)) < 0.01
    assert tl.decompress(small)[0].sparse is sparse
