"""A part of the demo's network, where a poor fit shows as it cannot on random weights."""

import runpy
from pathlib import Path

import pytest
import timm
import torch

import tnlayers as tl
from tests.helpers import factorized
from tests.quality.cases import divergence

pytestmark = pytest.mark.hub


def from_weights_alone(model, small):
    """The same formats and ranks as `small` has, fitted with no data."""
    plain = tl.decompress(model)
    for name, layer in factorized(small).items():
        dense = plain.get_submodule(name)
        plain.set_submodule(name, type(layer).from_dense(dense, rank=layer.rank))
    return plain


@torch.no_grad()
def test_the_demos_resnet_still_sees_a_cat():
    demo = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "demo.py"))
    model = timm.create_model(f"hf-hub:{demo['MODEL']}", pretrained=True).eval()
    config = timm.data.resolve_model_data_config(model)
    crops = demo["crops"](config | {"input_size": (3, 112, 112)}, 48)
    small = tl.compress_model(model, crops, keep_macs=0.85, include="layer1", progress=False)
    transform = timm.data.create_transform(**config)
    x = torch.stack([transform(demo["photograph"](name)) for name in demo["UNSEEN"]])
    assert "cat" in demo["guesses"](small, x[0])
    plain = from_weights_alone(model, small)
    assert divergence(model(x), small(x)) < 0.5 * divergence(model(x), plain(x))
