"""Each layer makes up for those before it, as far as the calibration can tell how."""

import pytest
import torch

from tests.helpers import compress, error, mlp
from tnlayers.compress._calibration import _amount
from tnlayers.compress._fitting import _regression


def documents(count, alike):
    """Samples of 64 rows, which are nearly the same row if `alike`."""
    rows = torch.randn(count, 64, 32)
    return torch.randn(count, 1, 32) + 0.05 * rows if alike else rows


@pytest.mark.parametrize("alike", [True, False])
@pytest.mark.slow
def test_the_correction_is_damped_only_where_rows_are_alike(alike, monkeypatch):
    monkeypatch.setattr(_amount, "_BATCH_ENTRIES", 2**17)
    model, x, fresh = mlp((32, 128, 32)), documents(112, alike), documents(500, alike)

    def left(ridges):
        monkeypatch.setattr(_regression, "_RIDGES", ridges)
        overrides = {"0": ("lowrank", 16), "2": ("lowrank", 31)}
        return error(compress(model, x, keep_params=0.95, overrides=overrides)(fresh), model(fresh))

    tested, least, most = (left(ridges) for ridges in (_regression._RIDGES, (1,), (1e6,)))
    assert tested < 0.9 * least if alike else tested < min(1.01 * least, most)
