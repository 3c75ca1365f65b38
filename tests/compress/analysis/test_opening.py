"""Subclasses, computed weights, experts, branches, and recurrent and transposed layers."""

import copy
import pickle

import pytest
import timm
import torch
import torch.nn.functional as F
import transformers
from torch import nn

import tnlayers as tl
from tests.helpers import compress, error, factorized, macs, mlp, params, snapshot, tokens, vectors
from tests.models import SIZES, logits
from tnlayers.compress._measuring import _measure

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


class ByMatmul(nn.Linear):
    def forward(self, x):
        return x @ self.weight.T + self.bias


class Gated(nn.Linear):
    def forward(self, x):
        y = super().forward(x.flip(1))
        return y * y.sigmoid() + (torch.randn_like(y) if self.training else 0)


class Standardised(nn.Linear):
    def forward(self, x):
        weight = self.weight - self.weight.mean(1, keepdim=True)
        return F.linear(x, weight / weight.std(1, keepdim=True) / 8, self.bias)


class Modulated(nn.Linear):
    def forward(self, x):
        return F.linear(x, self.weight * x.mean(), self.bias)


class Foreign(nn.Module):
    """As torch_geometric's: it derives from no layer, and writes its state by name."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs) / 6)
        self.bias = nn.Parameter(torch.randn(outputs))

    def forward(self, x):
        return F.linear(x, self.weight, self.bias)

    def _save_to_state_dict(self, destination, prefix, keep_vars):
        destination[f"{prefix}weight"] = self.weight.detach()
        destination[f"{prefix}bias"] = self.bias.detach()


KINDS = {
    "foreign": lambda: Foreign(32, 48),
    "matmul": lambda: ByMatmul(32, 48),
    "gated": lambda: Gated(32, 48),
    "standardised": lambda: Standardised(32, 48),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(32, 48)),
    "hooked weight norm": lambda: nn.utils.weight_norm(nn.Linear(32, 48)),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(32, 48)),
    "both": lambda: nn.utils.parametrizations.weight_norm(Gated(32, 48)),
}


class Wrapper(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return next(iter(y)) if isinstance(y := self.layer(x), tuple) else y


def assert_travels(small, fresh, x, folder):
    tl.save(small, folder)
    for other in (
        tl.load(folder, fresh),
        copy.deepcopy(small),
        pickle.loads(pickle.dumps(small)),
        tl.decompress(small),
    ):
        assert error(other(x), small(x)) < 1e-5


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_that_ends_in_the_usual_product_is_compressed(kind, inplace, tmp_path):
    model, (x,) = Wrapper(KINDS[kind]()).eval(), vectors(1)
    expected, size = model(x).detach(), params(model)
    small = compress(model, vectors(), keep_params=0.5, inplace=inplace)
    assert params(small) <= 0.5 * size and macs(small, x) < 0.5 * 64 * 32 * 48
    assert error(small(x), expected) < 0.02 and tl.report(small).layers[0].name == "layer"
    assert_travels(small, Wrapper(KINDS[kind]()), x, tmp_path)
    if kind not in ("standardised", "spectral norm", "both"):
        Wrapper(KINDS[kind]()).load_state_dict(tl.decompress(small).state_dict())


@pytest.mark.slow
def test_a_subclass_keeps_its_class_and_its_forward():
    small, (x,) = compress(Wrapper(Gated(32, 48)).eval(), vectors(), keep_params=0.5), vectors(1)
    assert isinstance(small.layer, Gated) and small.layer.weight.shape == (48, 32)
    assert type(tl.decompress(small).layer) is Gated
    for other in (torch.compile(small, backend="eager"), torch.export.export(small, (x,)).module()):
        assert error(other(x), small(x)) < 1e-5
    noisy = small.train()(x)
    assert 0.9 < (noisy - small.eval()(x)).std() < 1.1
    noisy.sum().backward()
    assert all(parameter.grad.any() for parameter in small.parameters())
    assert params(compress(small, vectors(), keep_params=0.6)) <= 0.6 * params(small)


def test_a_weight_in_an_unusual_product_is_named_with_the_way_out():
    class Distances(Foreign):
        def forward(self, x):
            return torch.cdist(x, self.weight)

    model = nn.Sequential(nn.Linear(32, 32), Distances(32, 512))
    with pytest.raises(tl.BudgetError, match=r"'\*\.weight'.*register_layer\(Yours"):
        compress(model, vectors(), keep_params=0.3)


class Graphs:
    """A batch that is an object, as torch_geometric's are."""

    def __init__(self, x):
        self.x, self.edges = x, torch.randperm(len(x))


@pytest.mark.parametrize("forward", [None, lambda model, batch: model(copy.copy(batch))])
def test_batches_may_be_objects_and_are_left_as_they_were(forward):
    class Network(Wrapper):
        def forward(self, graphs):
            graphs.x = self.layer(graphs.x[graphs.edges])
            return graphs.x

    model, batches = Network(Foreign(32, 48)), [Graphs(x) for x in vectors()]
    given = [batch.x for batch in batches]
    small = compress(model, batches, keep_params=0.5, forward=forward)
    assert all(batch.x is x for batch, x in zip(batches, given, strict=True))
    assert params(small) <= 0.5 * params(model)
    assert error(small(copy.copy(batches[0])), model(copy.copy(batches[0]))) < 0.02


def test_a_weight_that_depends_on_the_input_stays_dense():
    small = compress(nn.Sequential(Modulated(32, 32), nn.Linear(32, 256)), vectors())
    assert type(small[0]) is Modulated and "subclass" in tl.report(small).layers[-1].reason


@pytest.mark.slow
def test_a_standardised_convolution_that_pads_by_itself():
    layer = timm.layers.StdConv2dSame(8, 16, 3, stride=2, bias=True)
    model, x = Wrapper(layer).eval(), torch.randn(16, 8, 8, 8)
    small = compress(
        Wrapper(nn.Sequential(layer, nn.Conv2d(16, 256, 3))).eval(),
        [x],
        overrides={"layer.0": ("lowrank", 16)},
    )
    odd = torch.randn(2, 8, 7, 9)
    assert "layer.0.inner" in factorized(small) and error(small.layer[0](odd), model(odd)) < 1e-3


def test_a_scaled_table_stays_tied_to_its_head(tmp_path):
    config = transformers.Gemma3TextConfig(
        **SIZES | {"vocab_size": 400, "num_key_value_heads": 2, "head_dim": 8}
    )
    model = transformers.Gemma3ForCausalLM(config).eval()
    small = compress(model, tokens(), keep_params=0.4)
    assert small.model.embed_tokens.inner.in_factor is small.lm_head.out_factor
    small.save_pretrained(tmp_path)
    for other in (tl.load(tmp_path), tl.decompress(small)):
        assert error(logits(other), logits(small)) < 1e-5
    assert params(tl.load(tmp_path)) == params(small) and params(tl.decompress(small)) == params(
        model
    )
    before = logits(small)
    small.resize_token_embeddings(408)
    assert error(logits(small)[..., :400], before) < 1e-5 and logits(small).shape[-1] == 408


def mixtral(implementation):
    sizes = SIZES | {"num_key_value_heads": 2, "num_hidden_layers": 1, "num_local_experts": 4}
    config = transformers.MixtralConfig(**sizes, experts_implementation=implementation)
    model = transformers.MixtralForCausalLM(config).eval()
    for weight in model.model.layers[0].mlp.experts.parameters():
        weight.data = 0.05 * torch.randn(4, weight.shape[1], 3) @ torch.randn(4, 3, weight.shape[2])
    return model


@pytest.mark.parametrize("implementation", ["eager", "grouped_mm", "batched_mm"])
@pytest.mark.slow
def test_each_fused_expert_is_factorized(implementation, tmp_path):
    model = mixtral(implementation)
    before = snapshot(model)
    small = compress(model, tokens(), keep_params=0.45, include="*.experts")
    assert len(factorized(small)) == 8 and params(small) <= 0.45 * params(model)
    assert error(logits(small), logits(model)) < 1e-3 and snapshot(model) == before
    tl.save(small, tmp_path)
    dense = tl.decompress(small)
    model.load_state_dict(dense.state_dict())
    for other in (
        tl.load(tmp_path),
        type(model).from_pretrained(tmp_path),
        dense,
        copy.deepcopy(small),
    ):
        assert error(logits(other), logits(small)) < 1e-5
    ids = tokens(1)[0][:1, :4]
    assert torch.equal(small.generate(ids, max_new_tokens=3), dense.generate(ids, max_new_tokens=3))
    small.train()(ids, labels=ids).loss.backward()
    assert any(
        p.grad is not None and p.grad.any() for p in small.model.layers[0].mlp.experts.parameters()
    )


class Routed(nn.Module):
    """The first entry of a row names its expert; the last expert is never named."""

    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(32, 64) for _ in range(4))

    def forward(self, x):
        y = x.new_zeros(len(x), 64)
        for number in x[:, 0].long().unique().tolist():
            y[x[:, 0] == number] = self.experts[number](x[x[:, 0] == number])
        return y


def routed_rows(count):
    x = torch.zeros(count, 32)
    x[:, 0] = torch.arange(count) % 3
    for number in range(3):  # Each expert's rows have a subspace of their own.
        x[number::3, 1 + 5 * number : 6 + 5 * number].normal_()
    return x


def test_each_expert_is_fitted_on_its_own_rows_and_macs_are_a_mean():
    model, x = Routed(), routed_rows(90)
    small = compress(model, routed_rows(768).split(48), keep_macs=0.3)
    kept = macs(small, x) / macs(model, x)
    assert 0.25 <= kept <= 0.3 and tl.report(small).macs.kept == pytest.approx(kept, abs=0.01)
    assert error(small(x), model(x)) < 0.02


def test_an_expert_that_got_no_row_is_not_crushed():
    model = Routed()
    small = compress(model, routed_rows(768).split(48), keep_params=0.5)
    assert params(small) <= 0.5 * params(model)
    assert error(small.experts[3].weight, model.experts[3].weight) < 0.5


def test_a_branch_that_only_some_batches_take():
    class Sometimes(nn.Module):
        def __init__(self):
            super().__init__()
            self.text, self.picture = nn.Linear(32, 8), mlp((32, 256, 8))

        def forward(self, x, picture=None):
            return self.text(x) + (0 if picture is None else self.picture(picture))

    model = Sometimes()
    batches = [{"x": x} | ({"picture": x} if k > 9 else {}) for k, x in enumerate(vectors(16))]
    small = compress(model, batches, keep_macs=0.5)
    kept = sum(macs(small, **own) for own in batches) / sum(macs(model, **own) for own in batches)
    assert 0.44 <= kept <= 0.5 and tl.report(small).macs.kept == pytest.approx(kept, abs=0.01)


@pytest.mark.parametrize("cls", [nn.LSTM, nn.GRU])
@pytest.mark.parametrize("resource", ["keep_params", "keep_macs"])
def test_recurrent_layers(cls, resource, tmp_path):
    def build():
        return Wrapper(cls(32, 24, 2, batch_first=True, bidirectional=True)).eval()

    model, (x, *batches) = build(), [own.view(16, 4, 32) for own in vectors(9)]
    small = compress(model, batches, **{resource: 0.6})
    weights = sum(p.numel() for p in model.parameters() if p.dim() == 2)
    assert isinstance(small.layer, cls) and params(small) <= 0.65 * params(model)
    assert tl.report(small).macs.before == 4 * weights and macs(small, x[:1]) <= 0.6 * 4 * weights
    assert error(small(x), model(x)) < 0.15
    assert_travels(small, build(), x, tmp_path)


@pytest.mark.parametrize("form", ["lowrank", "cp"])
@pytest.mark.parametrize(
    "options", [{"stride": 2, "padding": 1, "output_padding": 1}, {"groups": 2, "dilation": 2}]
)
def test_a_transposed_convolution_is_fitted_to_its_inputs(form, options):
    mixing, layer = nn.Conv2d(1, 16, 1, bias=False), nn.ConvTranspose2d(16, 12, 3, **options)
    model, x = nn.Sequential(mixing, layer), torch.randn(32, 1, 6, 6)
    small = compress(model, [x], keep_params=0.5, formats=form)
    assert "1" in factorized(small) and error(small(x), model(x)) < 0.03
    assert tl.report(small).macs.after == macs(small, x[:1])


def test_a_view_of_a_parameter_may_go_to_a_module():
    class Pooling(nn.Module):
        def __init__(self):
            super().__init__()
            self.query, self.project, self.body = (
                nn.Parameter(torch.randn(1, 32)),
                nn.Linear(32, 10),
                mlp(),
            )

        def forward(self, x):
            return self.body(x) * self.project(self.query.expand(len(x), -1))

    small = compress(Pooling(), vectors())
    assert tl.report(small).macs.kept < 0.8 and not any(
        "failed" in own for own in tl.report(small).warnings
    )


def test_a_layer_whose_class_the_model_needs_stays_dense():
    class Fussy(nn.Module):
        def __init__(self):
            super().__init__()
            self.head, self.body = nn.Linear(10, 64), mlp()

        def forward(self, x):
            assert isinstance(self.head, nn.Linear), "wants a Linear"
            return self.head(self.body(x))

    small = compress(Fussy(), vectors(), keep_params=0.2)
    assert "wants a Linear" in tl.report(small).layers[-1].reason


def test_a_model_that_writes_to_its_weights_does_not_reach_the_users():
    class Rescaling(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.is_rescaled = mlp(), False

        def forward(self, x):
            if not self.is_rescaled:
                with torch.no_grad():
                    self.body[4].weight.div_(2)
                self.is_rescaled = True
            return self.body(x)

    model, (x,) = Rescaling(), vectors(1)
    before = snapshot(model)
    small = compress(model, vectors())
    assert snapshot(model) == before and error(small(x), model(x)) < 0.1


def test_a_compiled_forward_is_named():
    model = mlp()
    model.forward = torch.compile(model.forward)
    with pytest.raises(tl.CompressionError, match=r"del model\.forward"):
        compress(model, vectors())


def test_a_fault_in_measuring_does_not_cost_the_model(monkeypatch):
    monkeypatch.setattr(_measure, "_layer_times", lambda *args: 1 / 0)
    record = tl.report(compress(mlp(), vectors()))
    assert record.agreement > 0.9 and any("ZeroDivisionError" in own for own in record.warnings)


def test_a_budget_out_of_reach_names_the_weights_in_its_way():
    model = mlp()
    model.table = nn.Parameter(torch.randn(50_000))
    with pytest.raises(tl.BudgetError, match=r"no layer that can be factorized: 'table' \(0.79\)"):
        compress(model, vectors(), keep_params=0.5)
