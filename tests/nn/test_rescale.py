"""Writes to a rebuilt weight that its factors can hold."""

import copy

import pytest
import torch
from torch import nn

import tnlayers as tl

CONVOLUTIONS = [tl.LowRankConv2d, tl.SkeletonConv2d, tl.CPConv2d, tl.TuckerConv2d, tl.TTConv2d]
WRITES = [
    lambda layer, new: setattr(layer, "weight", nn.Parameter(new)),
    lambda layer, new: setattr(layer.weight, "data", new),
    lambda layer, new: layer.weight.data.copy_(new),
    lambda layer, new: torch.no_grad()(lambda: layer.weight.copy_(new))(),
]


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("cls", CONVOLUTIONS)
def test_scaling_each_output_takes_effect(cls, write):
    layer = cls(8, 8, 1 if cls is tl.SkeletonConv2d else 3, rank=3)
    before, scales = list(layer.parameters()), torch.randn(8, 1, 1, 1)
    wanted = layer.weight.detach() * scales
    write(layer, wanted)
    torch.testing.assert_close(layer.weight, wanted)
    assert all(a is b for a, b in zip(layer.parameters(), before, strict=True))


@pytest.mark.parametrize("write", WRITES)
def test_any_other_write_raises_and_changes_nothing(write):
    layer = tl.CPConv2d(8, 8, 3, rank=3)
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(RuntimeError, match="would be lost"):
        write(layer, torch.randn(8, 8, 3, 3))
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("groups", [1, 2])
def test_torch_folds_a_batch_norm_into_the_factors(groups):
    conv = tl.CPConv2d(8, 6, 3, groups=groups, bias=False, rank=4).eval()
    norm, x = nn.BatchNorm2d(6), torch.randn(4, 8, 7, 7)
    norm(3 * torch.randn(9, 6, 2, 2) + 1)
    nn.init.normal_(norm.weight)
    fused = nn.utils.fuse_conv_bn_eval(conv, norm.eval())
    torch.testing.assert_close(fused(x), norm(conv(x)))


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: tl.SkeletonConv2d(16, 8, 1, rank=3), (2, 16, 5, 5)),
        (lambda: tl.SkeletonConv2d(8, 8, 3, groups=2, rank=2), (2, 8, 5, 5)),
        (lambda: tl.SkeletonLinear(16, 8, rank=3), (2, 16)),
    ],
)
def test_a_skeleton_of_outputs_takes_scales_even_of_zero_on_a_pivot(build, shape):
    layer, x = build(), torch.randn(shape)
    before, dense = list(layer.parameters()), layer.to_dense()
    scales = torch.tensor([0.0, 2, -3, 0.1, 1, 5, -1, 0.5])
    dense.weight.data *= scales.view(-1, *[1] * (len(shape) - 1))
    layer.weight = dense.weight
    torch.testing.assert_close(layer(x), dense(x))
    assert all(a is b for a, b in zip(layer.parameters(), before, strict=True))
