"""A pre-norm transformer gets no error compensation, and little trust in its gradients."""

import pytest
import torch
import transformers
from torch import nn

from tests.helpers import ConvNet, compress, error, gpt, images, mlp, tokens
from tnlayers.compress._steps import _analyse, _fit

SIZES = {
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
}
TEXT = {"vocab_size": 97, **SIZES}


class Block(nn.Module):
    def __init__(self, norm_first):
        super().__init__()
        self.norm, self.up, self.down = nn.LayerNorm(16), nn.Linear(16, 48), nn.Linear(48, 16)
        self.norm_first = norm_first

    def forward(self, x):
        if self.norm_first:
            return x + self.down(self.up(self.norm(x)).relu_())
        return self.norm(x + self.down(self.up(x).relu_()))


def blocks(norm_first):
    return nn.Sequential(nn.Linear(16, 16), *(Block(norm_first) for _ in range(3))).eval()


def vit():
    config = transformers.ViTConfig(image_size=8, patch_size=4, **SIZES)
    return transformers.ViTModel(config)


def torch_encoder(norm_first):
    layer = nn.TransformerEncoderLayer(16, 2, 64, batch_first=True, norm_first=norm_first)
    return nn.TransformerEncoder(layer, 3, enable_nested_tensor=False)


@pytest.mark.parametrize(
    ("build", "data", "expected"),
    [
        (lambda: transformers.LlamaModel(transformers.LlamaConfig(**TEXT)), tokens, False),
        (gpt, tokens, False),
        (vit, images, False),
        (lambda: torch_encoder(norm_first=True), lambda: torch.randn(16, 5, 16), False),
        (lambda: torch_encoder(norm_first=False), lambda: torch.randn(16, 5, 16), True),
        (lambda: transformers.BertModel(transformers.BertConfig(**TEXT)), tokens, True),
        (lambda: nn.Sequential(nn.LayerNorm(32), mlp()), lambda: torch.randn(64, 32), True),
        (ConvNet, images, True),
    ],
)
def test_which_networks_are_compensated(build, data, expected, monkeypatch):
    decide = _analyse.decide_policy

    class Decided(BaseException):
        pass

    def stop(*args):
        raise Decided(decide(*args).compensates)

    monkeypatch.setattr(_analyse, "decide_policy", stop)
    with pytest.raises(Decided) as caught:
        compress(build().eval(), data(), keep_params=0.9)
    assert caught.value.args == (expected,)


def with_ranks(model, x, ranks):
    overrides = {name: ("lowrank", rank) for name, rank in ranks.items()}
    return compress(model, x, include=list(ranks), overrides=overrides, keep_params=1.0)


@pytest.mark.parametrize("norm_first", [True, False])
@torch.no_grad()
def test_an_earlier_block_changes_a_fit_only_in_a_post_norm_network(norm_first, monkeypatch):
    monkeypatch.setattr(_fit, "find_gains", lambda *args: [])
    model, x, ranks = blocks(norm_first), torch.randn(2000, 16), {"3.up": 5, "3.down": 11}
    alone = with_ranks(model, x, ranks)[3]
    after = with_ranks(model, x, {"1.up": 1, "1.down": 1} | ranks)[3]
    assert (error(after(x), alone(x)) < 1e-3) == norm_first
