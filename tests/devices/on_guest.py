"""What only the simulated device can show: memory, waits, transfers and missing kernels."""

import gc
import threading

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.devices.cases import CASES, convnet, error, mlp, rows
from tests.devices.guest_device import CAPACITY, GUEST, meter
from tests.helpers import compress
from tests.models import llama, sentences, tokenizer
from tnlayers import cli, core
from tnlayers.compress._analysis._discover import find_layers
from tnlayers.compress._analysis._traced import trace_model
from tnlayers.compress._calibration._amount import batch_size
from tnlayers.compress._calibration._no_data import own_text
from tnlayers.compress._calling import Outputs
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._calling._placement import HOST, Placement
from tnlayers.compress._executor import free_bytes
from tnlayers.compress._executor._executor import open_executor


@pytest.fixture(autouse=True)
def _fresh_meter():
    gc.collect()
    meter.peak, meter.limit, meter.before = meter.held, float("inf"), lambda op, args: None
    meter.calls.clear()


def _peak(model, batches):
    gc.collect()
    before = meter.peak = meter.held
    compress(model, batches, device="guest", max_memory="400KB")
    return meter.peak - before


def test_neither_calibration_nor_depth_raises_the_peak():
    base = _peak(mlp(8), rows(8))
    assert base < 1.5 * 400_000  # The docs advise two thirds of a device as `max_memory`.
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


def test_a_model_that_does_not_fit_is_not_taken_for_a_damaged_one(tmp_path):
    tl.save(tl.factorize(llama(), rank=4), tmp_path)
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


def test_the_command_takes_the_accelerator(tmp_path):
    llama().save_pretrained(tmp_path / "dense")
    tokenizer().save_pretrained(tmp_path / "dense")
    (tmp_path / "text.txt").write_text("\n".join(sentences(200)))
    arguments = [tmp_path / "dense", "--calibration", tmp_path / "text.txt", "-o", tmp_path / "out"]
    assert cli.main(["compress", *map(str, arguments), "--quiet"]) == 0
    assert meter.calls["silu_backward"] > 0


def test_a_large_vocabulary_is_compared_with_few_waits():
    logits = torch.randn(256, 128_000).to(GUEST)
    outputs = Outputs(nn.Module(), {"logits": logits[:2]}, None)
    before = meter.waits
    assert outputs.distance([logits], [logits]).rows == 256 and meter.waits - before <= 10


def test_memory_that_the_allocator_has_cached_counts_as_free():
    torch.accelerator.empty_cache()
    before = free_bytes(GUEST)
    torch.zeros(10**6, device=GUEST)
    assert torch.guest.mem_get_info()[0] <= before - 4 * 10**6
    assert free_bytes(GUEST) == before == CAPACITY - meter.held


def test_the_device_rounds_convolutions_to_tf32():
    layer, x = nn.Conv2d(8, 8, 3), torch.randn(2, 8, 7, 7)
    expected = layer(x).detach()
    difference = layer.to(GUEST)(x.to(GUEST)).cpu() - expected
    assert 1e-4 < difference.norm() / expected.norm() < 1e-3


def test_the_device_refuses_what_cuda_refuses():
    x = torch.randn(2, 3, 5, 8).to(GUEST).requires_grad_()
    with pytest.raises(RuntimeError, match="only be called in training mode"):
        nn.RNN(8, 4).to(GUEST).eval()(x[0])[0].sum().backward()
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.contiguous, lambda saved: saved):
        y = nn.functional.scaled_dot_product_attention(x, x, x, torch.zeros(5, 5).to(GUEST))
    with pytest.raises(RuntimeError, match="not correctly aligned"):
        y.sum().backward()


def lack_factorizations(op, args):
    name = op._schema.name
    if ("linalg" in name and "norm" not in name) or "cholesky" in name:
        meter.calls["lacked"] += 1
        raise NotImplementedError(f"The operator '{name}' is not currently implemented")


@pytest.mark.parametrize("name", CASES)
def test_compression_on_a_device_that_lacks_factorizations(name):
    model, batches = (make() for make in CASES[name])
    expected = error(compress(model, batches))
    meter.before = lack_factorizations
    assert error(compress(model, batches, device="guest")) == pytest.approx(expected, rel=0.2)
    assert meter.calls["lacked"]


def test_the_core_and_its_gradients_on_a_device_that_lacks_factorizations():
    dense = core.randn(6, 7, 8, ranks_tt=2).torch()
    meter.before = lack_factorizations
    x = dense.to(GUEST).requires_grad_()
    t = core.Tensor(x, ranks_tt=2)
    t.normsq().backward()
    assert t.device == GUEST and meter.calls["lacked"]
    torch.testing.assert_close(x.grad.cpu(), 2 * dense, atol=1e-3, rtol=1e-3)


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


def test_the_checks_allow_for_as_much_rounding_as_tf32_gives_a_resnet():
    class Rounded(nn.Sequential):
        def forward(self, x):
            # cuDNN picks its algorithm by the batch's size, and each rounds in its own way.
            y = super().forward(x)
            return y * (1 + 2.4e-3 * (len(x) > 1))

    small = compress(Rounded(*convnet()).to(GUEST), [torch.randn(64, 3, 12, 12)])
    assert tl.report(small).calibration["held_out_samples"] == 8
