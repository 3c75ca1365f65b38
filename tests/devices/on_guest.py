"""Layers, the core, compression, saving and the command line, on the simulated device."""

import copy
import gc
import threading

import accelerate
import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.devices.guest_device import GUEST, meter
from tests.helpers import compress
from tests.models import llama, logits, sentences, tokenizer
from tests.quantized_models import correct, language_model, texts, write_gguf
from tnlayers import cli, core
from tnlayers.compress._analysis._discover import find_layers
from tnlayers.compress._analysis._traced import trace_model
from tnlayers.compress._calibration._amount import batch_size
from tnlayers.compress._calibration._no_data import own_text
from tnlayers.compress._calling import Outputs
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._calling._dispatch import _reserve_tied_addresses
from tnlayers.compress._calling._placement import HOST, Placement
from tnlayers.compress._executor import free_bytes
from tnlayers.compress._executor._executor import open_executor
from tnlayers.compress._steps import _analyse


@pytest.fixture(autouse=True)
def _fresh_meter():
    gc.collect()
    meter.peak, meter.limit, meter.before = meter.held, float("inf"), lambda op, args: None
    meter.calls.clear()


def mlp(depth=3, width=64):
    layers = [own for _ in range(depth) for own in (nn.Linear(width, width), nn.GELU())]
    return nn.Sequential(*layers, nn.Linear(width, 10)).eval()


def convnet():
    return nn.Sequential(
        *(nn.Conv2d(3, 16, 3), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10)),
    ).eval()


def rows(count=8, width=64):
    return list(torch.randn(count, 64, width))


def ids(count=8):
    return list(torch.randint(97, (count, 4, 16)))


def error(model):
    return tl.report(model).output_error


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: tl.nn.TTLinear(64, 64, rank=4), (5, 64)),
        (lambda: tl.nn.SkeletonLinear(64, 32, rank=8), (5, 64)),
        (lambda: tl.nn.CPConv2d(8, 8, 3, rank=4), (2, 8, 7, 7)),
        (lambda: tl.nn.TuckerConv2d(8, 8, 3, rank=4), (2, 8, 7, 7)),
        (lambda: tl.nn.LowRankConvTranspose2d(8, 8, 3, rank=4), (2, 8, 7, 7)),
    ],
)
def test_a_layer_gives_the_results_and_gradients_of_the_cpu(build, shape):
    layer, x = build(), torch.randn(shape)
    moved = copy.deepcopy(layer).to(GUEST)
    expected, found = layer(x), moved(x.to(GUEST))
    torch.testing.assert_close(found.cpu(), expected)
    for y in (expected, found):
        y.square().sum().backward()
    for ours, theirs in zip(moved.parameters(), layer.parameters(), strict=True):
        torch.testing.assert_close(ours.grad.cpu(), theirs.grad, rtol=1e-3, atol=1e-3)


def test_the_core():
    dense = core.randn(6, 7, 8, ranks_tt=2).torch()
    for ranks in ({"ranks_tt": 2}, {"ranks_tucker": 4}, {"eps": 1e-4}):
        t = core.Tensor(dense.to(GUEST), **ranks)
        doubled = core.round(t + t, eps=1e-4)
        doubled[0, 0, 0] = 5.0
        expected = 2 * dense
        expected[0, 0, 0] = 5.0
        assert doubled.device == GUEST
        torch.testing.assert_close(doubled.torch().cpu(), expected, atol=1e-3, rtol=1e-3)
        torch.testing.assert_close(doubled.norm().cpu(), expected.norm())


CASES = {
    "mlp": (mlp, rows),
    "convnet": (convnet, lambda: list(torch.randn(8, 8, 3, 12, 12))),
    "llama": (llama, ids),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("how", ["there", "resident", "streamed"])
def test_compression_is_as_good_as_on_the_cpu(name, how):
    model, batches = (make() for make in CASES[name])
    expected = compress(model, batches)
    if how == "there":
        small = compress(copy.deepcopy(model).to(GUEST), batches)
    else:
        max_memory = "200KB" if how == "streamed" else None
        small = compress(model, batches, device="guest", max_memory=max_memory)
    assert {p.device.type for p in small.parameters()} == {"guest" if how == "there" else "cpu"}
    assert error(small) == pytest.approx(error(expected), rel=0.2 if name == "convnet" else 0.1)


@pytest.mark.parametrize("source", ["file", "model"])
@pytest.mark.parametrize("how", ["there", "resident", "streamed"])
def test_a_correction_is_as_good_as_on_the_cpu(source, how, tmp_path, monkeypatch):
    dense, batches, path = language_model(), texts(3), tmp_path / "model.gguf"
    rounded = write_gguf(dense, path)
    quantized, options = path if source == "file" else rounded, {"extra_bytes": 0.05}
    expected = correct(quantized, dense, batches, **options).report.held_out.divergence
    if how == "there":
        dense, rounded = dense.to(GUEST), rounded.to(GUEST)
    else:
        options |= {"device": "guest", "max_memory": "400KB" if how == "streamed" else None}
    monkeypatch.setattr(_analyse, "affordable_steps", lambda *_: 2)
    correction = correct(quantized, dense, batches, effort="thorough", **options)
    assert correction.report.distillation["steps"] == 2
    assert correction.report.held_out.divergence.kept < 1.25 * expected.kept
    correction.save(tmp_path / "adapter")
    devices = {own.device.type for own in correction.apply(rounded).parameters()}
    assert devices == {"guest" if how == "there" else "cpu"}


def test_the_model_itself_runs_on_the_device():
    seen = set()

    class Spy(nn.Module):
        def forward(self, x):
            seen.add((x.device.type, x.requires_grad))
            return x

    compress(nn.Sequential(mlp(), Spy()), rows(), device="guest", distill_steps=4)
    assert {("guest", False), ("guest", True)} <= seen
    assert ("cpu", True) not in seen


def _peak(model, batches):
    gc.collect()
    before = meter.peak = meter.held
    compress(model, batches, device="guest", max_memory="400KB")
    return meter.peak - before


def test_neither_calibration_nor_depth_raises_the_peak():
    base = _peak(mlp(8), rows(8))
    assert _peak(mlp(8), rows(64)) < 1.25 * base
    assert _peak(mlp(32), rows(8)) < 1.25 * base


def test_a_language_model_s_own_text_stays_within_the_limit():
    def peak(depth, tokens):
        model, limit = llama(num_hidden_layers=depth), 200_000
        with open_executor(
            HOST, GUEST, seed=0, resume=None, distributed=False, progress=False
        ) as run:
            ids = torch.randint(50, (1, 8))
            traced, layers = trace_model(
                model, Caller(model), find_layers(model), ids, None, False, Placement(GUEST)
            )
            gc.collect()
            before = meter.peak = meter.held
            own, _ = own_text(traced, 0.15 * tokens, batch_size(layers, limit), run.random)
        assert own and max(len(batch["input_ids"]) for batch in own) <= batch_size(layers, limit)
        return meter.peak - before

    assert peak(6, 512) < 1.25 * peak(2, 512)


def test_batches_of_many_shapes_take_one_more_thread():
    most = before = threading.active_count()

    class Counter(nn.Module):
        def forward(self, x):
            nonlocal most
            most = max(most, threading.active_count())
            return x

    compress(nn.Sequential(mlp(), Counter()), [torch.randn(2, 3 + k, 64) for k in range(60)])
    assert most <= before + 1


@pytest.mark.parametrize("elsewhere", ["cpu", "disk"])
@pytest.mark.parametrize("inplace", [False, True])
def test_a_model_that_accelerate_has_spread(tmp_path, elsewhere, inplace):
    plain, batches = llama(tie_word_embeddings=True), ids()
    places = dict.fromkeys(["model.embed_tokens", "lm_head", "model.layers.0"], "guest:0")
    places |= dict.fromkeys(["model.norm", "model.rotary_emb"], "guest:0")
    places["model.layers.1"] = elsewhere
    # `from_pretrained(device_map=...)` ends in this call, but does not know the simulated device.
    model = copy.deepcopy(plain)
    _reserve_tied_addresses(model)
    accelerate.dispatch_model(model, places, offload_dir=tmp_path / "offload")
    small = compress(model, batches, inplace=inplace)
    assert (small is model) == inplace
    assert {p.device.type for p in small.model.layers[0].parameters()} == {"guest"}
    assert {p.device.type for p in small.model.layers[1].parameters()} == {"meta"}
    assert error(small) == pytest.approx(error(compress(plain, batches)), rel=0.1)
    tl.save(small, tmp_path / "small")
    torch.testing.assert_close(logits(tl.load(tmp_path / "small")), logits(small).cpu())
    if not inplace:
        torch.testing.assert_close(logits(model).cpu(), logits(plain))


def test_a_model_that_is_all_offloaded():
    plain, batches = mlp(), rows()
    model = accelerate.cpu_offload(copy.deepcopy(plain), GUEST)
    small = compress(model, batches, formats="skeleton")
    assert all(p.is_meta for p in small.parameters())
    expected = compress(plain, batches, formats="skeleton")(batches[0])
    torch.testing.assert_close(small(batches[0]).cpu(), expected, atol=1e-3, rtol=1e-2)


def test_a_model_split_by_hand_distils():
    class Split(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = mlp(1).to(GUEST)[:2], mlp(2)

        def forward(self, x):
            return self.second(self.first(x).cpu())

    record = tl.report(compress(Split(), rows(32), keep_params=0.4, distill_steps=8))
    assert record.distillation is not None
    assert not any("gradient" in warning for warning in record.warnings)


@pytest.mark.parametrize("operation", ["gelu_backward", "addmm", "linalg_cholesky_ex"])
def test_out_of_memory_is_raised_as_what_it_is(operation):
    def fail(op, args):
        if operation in op._schema.name:
            raise torch.OutOfMemoryError("guest out of memory")

    meter.before = fail
    with pytest.raises(torch.OutOfMemoryError, match="lower max_memory"):
        compress(mlp(), rows(), device="guest")


def test_a_fit_takes_no_svd_that_the_cpu_avoids_and_no_wait_for_each_step():
    from tnlayers.core._fit import Metric, ModeWeight, low_rank
    from tnlayers.core._fit._refine import refine

    weight, metric = torch.randn(1, 48, 96).to(GUEST), Metric(ModeWeight(), ModeWeight())
    left, right, _ = low_rank(weight, 8, metric)
    assert not any("svd" in name for name in meter.calls)
    before = meter.waits
    refine([left, right], lambda factors: factors[0] @ factors[1].mT, weight, metric, 20)
    assert meter.waits == before


def test_saving_and_loading(tmp_path):
    small = compress(llama().to(GUEST), ids())
    tl.save(small, tmp_path)
    assert tl.load(tmp_path, device="guest").device == GUEST
    with torch.no_grad():
        x = ids(1)[0]
        torch.testing.assert_close(tl.load(tmp_path)(x).logits, small(x.to(GUEST)).logits.cpu())
    gc.collect()
    meter.limit = meter.held + 1000
    with pytest.raises(torch.OutOfMemoryError, match="the folder is sound"):
        tl.load(tmp_path, device="guest")


def test_the_upload_is_not_timed(monkeypatch):
    from tnlayers.compress._costs import _stopwatch

    sent, in_turns = [], _stopwatch.in_turns

    def metered(*args):
        before = meter.sent
        times = in_turns(*args)
        sent.append(meter.sent - before)
        return times

    monkeypatch.setattr(_stopwatch, "in_turns", metered)
    compress(mlp().to(GUEST), rows())
    assert sent and not any(sent)


def test_macs_are_the_same_on_every_device():
    model, batches = llama(num_key_value_heads=2), ids(2)
    here, there = (
        tl.report(compress(own, batches)).macs for own in (model, copy.deepcopy(model).to(GUEST))
    )
    assert here.before == there.before


def test_the_command_takes_the_accelerator(tmp_path):
    llama().save_pretrained(tmp_path / "dense")
    tokenizer().save_pretrained(tmp_path / "dense")
    (tmp_path / "text.txt").write_text("\n".join(sentences(200)))
    arguments = [tmp_path / "dense", "--calibration", tmp_path / "text.txt", "-o", tmp_path / "out"]
    assert cli.main(["compress", *map(str, arguments), "--quiet"]) == 0
    assert meter.calls["silu_backward"] > 0


def test_a_streamed_pass_keeps_the_padded_strides_of_what_it_saves():
    seen = []

    class Attend(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, mask):
            ctx.save_for_backward(mask)
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            seen.extend(ctx.saved_tensors)
            return gradient, None

    # CUDA's attention pads a mask's rows to a multiple of 8, and expands it over the heads.
    mask = torch.randn(2, 1, 5, 8).to(GUEST)[..., :5].expand(2, 3, 5, 5)
    x = torch.ones(2).to(GUEST).requires_grad_()
    with Placement(GUEST).active():
        y = Attend.apply(x, mask)
    y.sum().backward()
    assert seen[0].stride() == mask.stride() and torch.equal(seen[0], mask)


def test_the_checks_allow_for_convolutions_in_tf32():
    class Rounded(nn.Sequential):
        def forward(self, x):
            # cuDNN picks its algorithm by the batch's size, and each rounds in its own way.
            y = super().forward(x)
            return y * (1 + 2.4e-3 * (len(x) > 1))

    small = compress(Rounded(*convnet()).to(GUEST), [torch.randn(64, 3, 12, 12)])
    assert tl.report(small).calibration["held_out_samples"] == 8


def test_memory_that_the_allocator_has_cached_counts_as_free(monkeypatch):
    answers = {"mem_get_info": (100, 1000), "memory_reserved": 900, "memory_allocated": 200}
    for name, value in answers.items():
        monkeypatch.setattr(torch.guest, name, lambda device, value=value: value, raising=False)
    assert free_bytes(GUEST) == 800


def test_a_large_vocabulary_is_compared_with_few_waits():
    logits = torch.randn(256, 128_000).to(GUEST)
    outputs = Outputs(nn.Module(), {"logits": logits[:2]}, None)
    before = meter.waits
    assert outputs.distance([logits], [logits]).rows == 256 and meter.waits - before <= 10
