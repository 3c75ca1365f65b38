"""Layers, the core, compression and saving, on a real GPU or on the simulated device."""

import copy

import accelerate
import pytest
import torch
from torch import nn

import tnlayers as tl
from tests import helpers
from tests.devices.any_device import DEVICE
from tests.devices.cases import CASES, error, ids, mlp, rows
from tests.helpers import compress
from tests.models import llama, logits
from tests.quantized_models import correct, language_model, texts, write_gguf
from tnlayers import core
from tnlayers.compress._calling._dispatch import _reserve_tied_addresses
from tnlayers.compress._steps import _analyse

LAYERS = [
    name
    for name in tl.nn.__all__
    if not name.startswith("Factorized") and name.endswith(("Linear", "2d", "Embedding", "Bag"))
]


def layer_and_input(name):
    cls = getattr(tl, name)
    if "Embedding" in name:
        return cls(90, 16, rank=4), torch.randint(90, (5, 3))
    if "Conv" in name:
        return cls(8, 8, 1 if "Skeleton" in name else 3, rank=4), torch.randn(2, 8, 7, 7)
    return cls(64, 48, rank=4), torch.randn(5, 64)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_gives_the_results_and_gradients_of_the_cpu(name):
    layer, x = layer_and_input(name)
    moved = copy.deepcopy(layer).to(DEVICE)
    expected, found = layer(x), moved(x.to(DEVICE))
    tolerance = 5e-3 if "Conv" in name else 1e-4  # Convolutions are in TF32.
    assert helpers.error(found.cpu(), expected) < tolerance
    for y in (expected, found):
        y.square().sum().backward()
    for ours, theirs in zip(moved.parameters(), layer.parameters(), strict=True):
        assert helpers.error(ours.grad.cpu(), theirs.grad) < tolerance


@pytest.mark.parametrize(
    "ranks", [{"ranks_tt": 2}, {"ranks_tucker": 2}, {"ranks_cp": 2}, {"eps": 1e-4}], ids=str
)
def test_the_core(ranks):
    dense = core.randn(6, 7, 8, ranks_cp=2).torch()
    t = core.Tensor(dense.to(DEVICE), **ranks)
    doubled = core.round(t + t, eps=1e-4)
    doubled[0, 0, 0] = 5.0
    expected = 2 * dense
    expected[0, 0, 0] = 5.0
    assert doubled.device == DEVICE
    assert helpers.error(doubled.torch().cpu(), expected) < 1e-3
    assert helpers.error(doubled.norm().cpu(), expected.norm()) < 1e-3


def test_cross_and_solve():
    dense = core.rand(4, 5, 6, ranks_tt=2).torch()
    t = core.Tensor(dense.to(DEVICE), ranks_tt=2)
    assert helpers.error(core.exp(t).torch().cpu(), dense.exp()) < 1e-3
    solution = core.solve(core.diag(t + 1), t)
    assert helpers.error(solution.torch().cpu(), dense / (dense + 1)) < 1e-3


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("how", ["there", "resident", "streamed"])
def test_compression_is_as_good_as_on_the_cpu(name, how):
    model, batches = (make() for make in CASES[name])
    # Where two plans are nearly tied, rounding decides between them. This seed has no such tie.
    expected = compress(model, batches, seed=2)
    if how == "there":
        small = compress(copy.deepcopy(model).to(DEVICE), batches, seed=2)
    else:
        max_memory = "200KB" if how == "streamed" else None
        small = compress(model, batches, device=DEVICE.type, max_memory=max_memory, seed=2)
    assert {p.device.type for p in small.parameters()} == {DEVICE.type if how == "there" else "cpu"}
    assert error(small) == pytest.approx(error(expected), rel=0.2 if name == "convnet" else 0.1)


@pytest.mark.parametrize("source", ["file", "model"])
@pytest.mark.parametrize("how", ["there", "resident", "streamed"])
def test_a_correction_is_as_good_as_on_the_cpu(source, how, tmp_path, monkeypatch):
    dense, batches, path = language_model(), texts(3), tmp_path / "model.gguf"
    rounded = write_gguf(dense, path)
    quantized, options = path if source == "file" else rounded, {"extra_bytes": 0.05}
    expected = correct(quantized, dense, batches, **options).report.held_out.divergence
    if how == "there":
        dense, rounded = dense.to(DEVICE), rounded.to(DEVICE)
    else:
        options |= {"device": DEVICE.type, "max_memory": "400KB" if how == "streamed" else None}
    monkeypatch.setattr(_analyse, "affordable_steps", lambda *_: 2)
    correction = correct(quantized, dense, batches, effort="thorough", **options)
    assert correction.report.distillation["steps"] == 2
    assert correction.report.held_out.divergence.kept < 1.25 * expected.kept
    correction.save(tmp_path / "adapter")
    devices = {own.device.type for own in correction.apply(rounded).parameters()}
    assert devices == {DEVICE.type if how == "there" else "cpu"}


def test_the_model_itself_runs_on_the_device():
    seen = set()

    class Spy(nn.Module):
        def forward(self, x):
            seen.add((x.device.type, x.requires_grad))
            return x

    compress(nn.Sequential(mlp(), Spy()), rows(), device=DEVICE.type, distill_steps=4)
    assert {(DEVICE.type, False), (DEVICE.type, True)} <= seen
    assert ("cpu", True) not in seen


@pytest.mark.parametrize("elsewhere", ["cpu", "disk"])
@pytest.mark.parametrize("inplace", [False, True])
def test_a_model_that_accelerate_has_spread(tmp_path, elsewhere, inplace):
    plain, batches = llama(tie_word_embeddings=True), ids()
    places = dict.fromkeys(["model.embed_tokens", "lm_head", "model.layers.0"], str(DEVICE))
    places |= dict.fromkeys(["model.norm", "model.rotary_emb"], str(DEVICE))
    places["model.layers.1"] = elsewhere
    # `from_pretrained(device_map=...)` ends in this call, but does not know the simulated device.
    model = copy.deepcopy(plain)
    _reserve_tied_addresses(model)
    accelerate.dispatch_model(model, places, offload_dir=tmp_path / "offload")
    small = compress(model, batches, inplace=inplace)
    assert (small is model) == inplace
    assert {p.device.type for p in small.model.layers[0].parameters()} == {DEVICE.type}
    assert {p.device.type for p in small.model.layers[1].parameters()} == {"meta"}
    assert error(small) == pytest.approx(error(compress(plain, batches)), rel=0.1)
    tl.save(small, tmp_path / "small")
    torch.testing.assert_close(logits(tl.load(tmp_path / "small")), logits(small).cpu())
    if not inplace:
        torch.testing.assert_close(logits(model).cpu(), logits(plain))


def test_a_model_that_is_all_offloaded():
    plain, batches = mlp(), rows()
    model = accelerate.cpu_offload(copy.deepcopy(plain), DEVICE)
    small = compress(model, batches, formats="skeleton")
    assert all(p.is_meta for p in small.parameters())
    expected = compress(plain, batches, formats="skeleton")(batches[0])
    torch.testing.assert_close(small(batches[0]).cpu(), expected, atol=1e-3, rtol=1e-2)


def test_a_model_split_by_hand_distils():
    class Split(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = mlp(1).to(DEVICE)[:2], mlp(2)

        def forward(self, x):
            return self.second(self.first(x).cpu())

    record = tl.report(compress(Split(), rows(32), keep_params=0.4, distill_steps=8))
    assert record.distillation is not None
    assert not any("gradient" in warning for warning in record.warnings)


def test_macs_are_the_same_on_every_device():
    model, batches = llama(num_key_value_heads=2), ids(2)
    here, there = (
        tl.report(compress(own, batches)).macs for own in (model, copy.deepcopy(model).to(DEVICE))
    )
    assert here.before == there.before


def assert_gradients_were_used(small):
    assert not any("gradient" in warning for warning in tl.report(small).warnings)


def test_a_streamed_model_with_an_attention_mask_has_gradients():
    mask = (torch.arange(13) < torch.tensor([[13], [9], [11], [7]])).long()
    batches = [{"input_ids": own[:, :13], "attention_mask": mask} for own in ids(4)]
    model = llama(attn_implementation="sdpa")
    assert_gradients_were_used(compress(model, batches, device=DEVICE, max_memory="200KB"))


@pytest.mark.parametrize("cls", [nn.RNN, type("Subclass", (nn.LSTM,), {})])
def test_gradients_pass_through_a_recurrent_layer_that_stays(cls):
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.rnn = mlp(2)[:-1], cls(64, 8)

        def forward(self, x):
            return self.rnn(self.first(x))[0]

    small = compress(Recurrent().to(DEVICE), list(torch.randn(4, 6, 16, 64)), include="first")
    assert_gradients_were_used(small)


def test_the_checks_allow_for_convolutions_in_tf32():
    blocks = [own for _ in range(6) for own in (nn.Conv2d(16, 16, 3, padding=1), nn.ReLU())]
    for conv in blocks[::2]:
        nn.init.kaiming_normal_(conv.weight, a=0, mode="fan_in").data.mul_(1.5)
    model = nn.Sequential(nn.Conv2d(3, 16, 3), *blocks)
    small = compress(model.to(DEVICE), [torch.randn(64, 3, 8, 8)], effort="quick")
    assert tl.report(small).calibration["held_out_samples"] == 8


def test_a_model_that_was_compressed_there_opens_anywhere(tmp_path):
    small, (x,) = compress(llama().to(DEVICE), ids(2), effort="quick"), ids(1)
    tl.save(small, tmp_path)
    expected = small(x.to(DEVICE)).logits.cpu()
    assert helpers.error(tl.load(tmp_path)(x).logits, expected) < 1e-4
    again = tl.load(tmp_path, device=DEVICE)
    assert helpers.error(again(x.to(DEVICE)).logits.cpu(), expected) < 1e-5
