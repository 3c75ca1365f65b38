"""A few architectures of each group that benchmarks/coverage.py goes through in full."""

import pytest
import torch

import tnlayers as tl
from benchmarks._architectures import build, names, output_of
from tests.helpers import compress, params

CHOSEN = {
    "causal language": ["qwen3_moe", "mamba2"],
    # On a short input, BigBird swaps its attention modules for others.
    "masked language": ["modernbert", "big_bird"],
    "sequence-to-sequence": ["bart", "switch_transformers"],
    "image": ["convnextv2", "deit"],
    "speech": ["wav2vec2", "moonshine"],
    "detection": ["yolos", "detr"],
    "timm": ["resnet", "vision_transformer"],
}


@pytest.mark.slow
@pytest.mark.parametrize(("group", "key"), [(g, key) for g, keys in CHOSEN.items() for key in keys])
def test_it_meets_the_default_budget_and_loads_again(group, key, tmp_path):
    name = key if group == "timm" else next(n for n in names(group) if n.startswith(f"{key}:"))
    model, batch = build(name, group)
    small = compress(model, [batch])
    tl.save(small, tmp_path)
    loaded = tl.load(tmp_path)
    assert params(loaded) <= 0.75 * params(model)
    torch.testing.assert_close(output_of(loaded, batch), output_of(small, batch))
