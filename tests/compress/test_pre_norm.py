"""A pre-norm transformer gets no error compensation, and little trust in its gradients."""

import pytest
import torch
import transformers
from torch import nn

from tests.helpers import ConvNet, compress, error, gpt, images, mlp, params, tokens
from tnlayers.compress import _pipeline
from tnlayers.compress._search import _trials
from tnlayers.compress._statistics._moments import gradient_weight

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
    decide = _pipeline.compensates

    class Decided(BaseException):
        pass

    def stop(*args):
        raise Decided(decide(*args))

    monkeypatch.setattr(_pipeline, "compensates", stop)
    with pytest.raises(Decided) as caught:
        compress(build().eval(), data(), keep_params=0.9)
    assert caught.value.args == (expected,)


def with_ranks(model, x, ranks):
    overrides = {name: ("lowrank", rank) for name, rank in ranks.items()}
    return compress(model, x, include=list(ranks), overrides=overrides, keep_params=1.0)


@pytest.mark.parametrize("norm_first", [True, False])
@torch.no_grad()
def test_an_earlier_block_changes_a_fit_only_in_a_post_norm_network(norm_first, monkeypatch):
    monkeypatch.setattr(_pipeline, "correct_gains", lambda *args: None)
    model, x, ranks = blocks(norm_first), torch.randn(2000, 16), {"3.up": 5, "3.down": 11}
    alone = with_ranks(model, x, ranks)[3]
    after = with_ranks(model, x, {"1.up": 1, "1.down": 1} | ranks)[3]
    assert (error(after(x), alone(x)) < 1e-3) == norm_first


@pytest.mark.parametrize(("predictions", "floor"), [(10_000, 0.3), (4, 5.0)])
def test_gradients_of_few_predictions_are_damped_more_and_keep_their_trace(predictions, floor):
    direction = torch.ones(1, 40, 1)
    values = torch.linalg.eigvalsh(gradient_weight(direction @ direction.mT, predictions).values)
    assert float(values.min() / values.max()) == pytest.approx(floor / (40 + floor), rel=1e-3)
    assert float(values.mean()) == pytest.approx(1.3, rel=1e-3)


@pytest.mark.parametrize("norm_first", [True, False])
def test_a_stage_that_loses_more_than_its_layers_alone_gets_more_of_the_budget(
    norm_first, monkeypatch
):
    model = nn.Sequential(*(Block(norm_first) for _ in range(8))).eval()
    x, measure = torch.randn(600, 16), _trials.Trials._measure

    def kept_of_first_stage(factor):
        def inflated(self, evaluator, trial):
            is_first_stage = len(trial) > 1 and trial[0][0].name.startswith(("0.", "1."))
            return measure(self, evaluator, trial) * (factor if is_first_stage else 1)

        monkeypatch.setattr(_trials.Trials, "_measure", inflated)
        return params(compress(model, x, keep_params=0.5)[:2])

    assert (kept_of_first_stage(30) > kept_of_first_stage(1)) == norm_first
