"""Parts of real pretrained networks, where a poor fit shows as it cannot on random weights."""

import pydoc_data.topics
import runpy
from pathlib import Path

import pytest
import timm
import torch
import transformers

import tnlayers as tl
from tests.helpers import factorized

pytestmark = pytest.mark.hub


def divergence(dense, other):
    p, q = dense.log_softmax(-1), other.log_softmax(-1)
    return float((p.exp() * (p - q)).sum(-1).mean())


def from_weights_alone(model, small):
    """The same formats and ranks as `small` has, fitted with no data."""
    plain = tl.decompress(model)
    for name, layer in factorized(small).items():
        dense = plain.get_submodule(name)
        if isinstance(dense, transformers.Conv1D):
            dense, original = layer.to_dense(), dense
            dense.load_state_dict({"weight": original.weight.T, "bias": original.bias})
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


@torch.no_grad()
def test_a_block_of_distilgpt2_loses_far_less_than_under_plain_svd():
    name = "distilbert/distilgpt2"
    model = transformers.AutoModelForCausalLM.from_pretrained(name)
    text = " ".join(" ".join(pydoc_data.topics.topics.values()).split())[:20_000]
    ids = torch.tensor(transformers.AutoTokenizer.from_pretrained(name)(text)["input_ids"])
    windows = ids[: 24 * 128].view(24, 128)
    options = {"include": "*.h.0.mlp", "formats": ["skeleton"], "progress": False}
    small = tl.compress_model(model, windows[2:], keep_params=0.97, **options)
    dense, *others = (
        m(windows[:2]).logits for m in (model, small, from_weights_alone(model, small))
    )
    assert divergence(dense, others[0]) < 0.5 * divergence(dense, others[1])
