"""The ranges of the channels between a convolution's factors."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers import ConvNet, compress, error, images
from tnlayers.compress._steps import _fit


@pytest.mark.parametrize("form", ["cp", "tucker", "tt", "lowrank"])
@pytest.mark.parametrize("groups", [1, 2])
def test_inner_channels_have_one_range_and_the_function_is_the_same(form, groups, monkeypatch):
    model, (x,) = ConvNet().eval(), images(1, 24)
    model.down = nn.Conv2d(16, 32, 3, 2, 1, groups=groups)
    options = {"overrides": {"down": (form, 4)}, "include": "down", "keep_params": 1}
    small, inner = compress(model, [x], **options), []
    monkeypatch.setattr(_fit, "inner_ranges", lambda *args: {})
    assert error(small(x), compress(model, [x], **options)(x)) < 1e-5
    convolve = torch.nn.functional.conv2d
    hidden = small.stem(x).relu()
    hidden = hidden + small.block(hidden)

    def watched(*args, **kwargs):
        inner.append(convolve(*args, **kwargs))
        return inner[-1]

    monkeypatch.setattr(torch.nn.functional, "conv2d", watched)
    small.down(hidden)
    spatial = [own for own in inner if own.shape[1] < 32]
    ranges = torch.cat([own.abs().amax((0, 2, 3)) for own in spatial])
    assert ranges.min() > 0.999 and ranges.max() < 1.6


@pytest.mark.parametrize("form", ["cp", "lowrank"])
def test_a_model_with_faint_signals_can_still_be_stored_in_float16(form):
    model = nn.Sequential(nn.Conv2d(16, 32, 3, bias=False))
    small = compress(model, [1e-7 * torch.randn(24, 16, 8, 8)], formats=form, keep_params=0.3)
    assert error(copy.deepcopy(small).half().float()[0].weight, small[0].weight) < 5e-3
