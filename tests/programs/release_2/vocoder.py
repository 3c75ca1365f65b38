"""Weight norm, spectral norm, a transposed convolution and a GRU."""

import torch
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm, weight_norm

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


class Vocoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(16, 32, 2, batch_first=True, dropout=0.1)
        self.up = weight_norm(nn.ConvTranspose1d(32, 24, 4, 2, 1))
        self.out = spectral_norm(nn.Conv1d(24, 16, 5, padding=2))

    def forward(self, x):
        return self.out(self.up(self.gru(x)[0].mT).tanh())


model, x = Vocoder().eval(), torch.randn(24, 10, 16)
small = tnlayers.compress_model(model, [x], keep_params=0.3)
assert size(small) <= 0.3 * size(model) and small.train()(x).shape == (24, 16, 20)
