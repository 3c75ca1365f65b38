"""`min_agreement`."""

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.compress.distill.test_distill import sharp
from tests.helpers import (
    compress,
    params,
)


def agreement(a, b, x):
    return float((a(x).argmax(1) == b(x).argmax(1)).float().mean())


def test_a_floor_gives_about_the_smallest_model_that_holds_it():
    model, x, fresh = sharp(), torch.randn(6000, 16), torch.randn(4000, 16)
    loose, strict = (compress(model, x, min_agreement=floor) for floor in (0.75, 0.9))
    assert params(loose) < params(strict) < params(model)
    result = tl.report(strict)
    assert result.agreement >= 0.9 and result.budget == {"min_agreement": 0.9}
    assert agreement(strict, model, fresh) == pytest.approx(0.9, abs=0.03)
    smaller = compress(model, x, keep_params=result.params.kept - 0.1)
    assert agreement(smaller, model, fresh) < 0.9


def test_a_floor_out_of_reach_names_the_best_found():
    with pytest.raises(tl.BudgetError, match=r"was tried has 0\.\d"):
        compress(nn.Sequential(nn.Linear(64, 64)), torch.randn(2000, 64), min_agreement=1)
