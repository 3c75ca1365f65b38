"""How much is new in a held-out sample."""

import torch

from tnlayers.compress._calibration._novelty import excess_leverage


def test_samples_whose_rows_are_alike_count_for_less():
    independent = list(torch.randn(16, 200, 32))
    alike = list(torch.randn(16, 1, 32) + 0.1 * torch.randn(16, 200, 32))
    assert excess_leverage(independent) < 0.1 and excess_leverage(alike) > 1
