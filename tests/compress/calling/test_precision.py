"""A model's own products, on the fastest kernel that is accurate enough."""

import contextlib

import pytest
import torch
import torch.nn.functional as F

import tnlayers as tl
from tests.helpers import compress, error, macs, mlp
from tnlayers.compress._calling import _precision
from tnlayers.compress._calling._precision import FastProducts, WidenedProducts, rough_passes
from tnlayers.core._kernels import _products, fast_products


def test_widened_products_give_half_precision_results():
    x, weight = torch.randn(8, 64).bfloat16(), torch.randn(16, 64).bfloat16()
    with WidenedProducts():
        y = F.linear(x, weight)
    torch.testing.assert_close(y, (x.double() @ weight.double().T).bfloat16())


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize("by", ["linear", "addmm"])
def test_fast_linear_layers_give_torchs_values_and_gradients(by, is_rough, monkeypatch):
    monkeypatch.setattr(_products, "prefers_onednn", torch.backends.mkldnn.is_available)
    monkeypatch.setattr(_products, "has_fast_bfloat16", lambda device: True)
    inputs = [torch.randn(own, requires_grad=True) for own in ((4, 20, 256), (192, 256), (192,))]

    def run():
        x, weight, bias = inputs
        y = (
            F.linear(x, weight, bias)
            if by == "linear"
            else torch.addmm(bias, x.flatten(0, 1), weight.T)
        )
        return y, *torch.autograd.grad(y.mul_(2).square().sum(), inputs)

    truths = run()
    with fast_products(), FastProducts(), rough_passes() if is_rough else contextlib.nullcontext():
        errors = [error(*pair) for pair in zip(run(), truths, strict=True)]
    assert (1e-4 < max(errors) < 1e-2) if is_rough else max(errors) < 1e-5


@pytest.mark.parametrize("groups", [1, 64])
def test_only_a_rough_pass_rounds_a_convolution_and_never_a_depthwise_one(groups, monkeypatch):
    monkeypatch.setattr(_precision, "has_fast_bfloat16", lambda device: True)
    layer, x = torch.nn.Conv2d(64, 64, 3, groups=groups), torch.randn(2, 64, 6, 6)

    def run():
        y = layer(x)
        return y, *torch.autograd.grad(y.relu_().square().sum(), layer.weight)

    truths = run()
    with FastProducts():
        assert all(map(torch.equal, run(), truths))
        with rough_passes():
            worst = max(error(*pair) for pair in zip(run(), truths, strict=True))
    assert 1e-4 < worst < 2e-2 if groups == 1 else worst == 0


def test_a_large_model_is_counted_and_compressed_alike_on_any_kernel(monkeypatch):
    model, x = mlp((256, 1024, 64)), torch.randn(16, 24, 256)
    fast = tl.report(compress(model, x, keep_macs=0.5, formats="skeleton"))
    monkeypatch.setattr(_products, "_LEAST_MACS", 2**62)
    plain = tl.report(compress(model, x, keep_macs=0.5, formats="skeleton"))
    assert fast.macs.before == plain.macs.before == macs(model, x[:1])
    assert fast.output_error == pytest.approx(plain.output_error, rel=0.02)
