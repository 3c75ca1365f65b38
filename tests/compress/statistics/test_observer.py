"""The inputs and gradients that layers are seen to get."""

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import compress, error
from tnlayers.compress._executor import SeededRandom


def test_convolutions_of_two_widths_on_one_input_get_their_gradients():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.narrow, self.wide = nn.Conv2d(32, 16, 1), nn.Conv2d(32, 64, 1)

        def forward(self, x):
            return torch.cat([self.narrow(x), self.wide(x)], 1).tanh().mean((2, 3))

    warnings = tl.report(compress(Branches(), list(torch.randn(8, 8, 32, 6, 6)))).warnings
    assert not any("gradient" in warning for warning in warnings)


def test_the_token_that_decides_the_output_is_fitted_best():
    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(32, 32, bias=False)

        def forward(self, x):
            tokens = self.layer(x)
            return tokens[:, 0] + 0.01 * tokens[:, 1:].mean(1)

    # The first token has 8 features of its own. Each of the 31 others fills the other 24.
    model, x = Classifier(), torch.randn(1024, 32, 32)
    x[:, 0, 8:], x[:, 1:, :8] = 0, 0
    nn.init.orthogonal_(model.layer.weight)
    small = compress(model, x[:512], keep_params=0.9, overrides={"layer": ("lowrank", 12)})
    assert error(small(x[512:]), model(x[512:])) < 0.3


def test_a_weighted_sample_keeps_the_heavy_rows_and_the_sums():
    weights = torch.cat([torch.tensor([500.0, 0.0]), torch.rand(998)])
    values, random = torch.linspace(0, 1, 1000), SeededRandom(0, [])
    samples = [random.weighted_sample(weights, 100, k) for k in range(200)]
    assert all(len(index) == 100 and index[0] == 0 and index[1] > 1 for index, _ in samples)
    sums = torch.stack([stood_for @ values[index] for index, stood_for in samples])
    assert float(sums.mean()) == pytest.approx(float(weights @ values), rel=0.02)
