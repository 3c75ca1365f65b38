"""The inputs and gradients that layers are seen to get."""

import torch
from torch import nn

import tnlayers as tl
from tests.helpers import compress


def test_convolutions_of_two_widths_on_one_input_get_their_gradients():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.narrow, self.wide = nn.Conv2d(32, 16, 1), nn.Conv2d(32, 64, 1)

        def forward(self, x):
            return torch.cat([self.narrow(x), self.wide(x)], 1).tanh().mean((2, 3))

    warnings = tl.report(compress(Branches(), list(torch.randn(8, 8, 32, 6, 6)))).warnings
    assert not any("gradient" in warning for warning in warnings)
