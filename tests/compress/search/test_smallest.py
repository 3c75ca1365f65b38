"""`min_agreement`, and the search that `min_metric` shares with it."""

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.compress.distill.test_distill import sharp
from tests.helpers import (
    compress,
    params,
)
from tnlayers.compress._search import Floor, smallest_reaching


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


def test_if_the_smallest_model_passes_it_is_the_result():
    model, x = nn.Sequential(nn.Linear(64, 64, bias=False)), torch.randn(2000, 64)
    model[0].weight.data = torch.randn(64, 1) @ torch.randn(1, 64)
    small = compress(model, x, min_agreement=0.9, formats=["lowrank"])
    assert params(small) == 2 * 64


@pytest.mark.parametrize("lowest", [0.001, 0.02, 0.4])
@pytest.mark.parametrize("place", [0.07, 0.15, 0.3, 0.6, 0.85, 0.95])
def test_six_fits_end_within_a_tenth_of_a_steady_metrics_crossing(lowest, place):
    crossing, tried = lowest + place * (1 - lowest), []

    def attempt(keep):
        tried.append(keep)
        return keep, keep

    found = smallest_reaching(Floor("metric", crossing), 1.0, lowest, attempt)
    assert crossing <= found <= 1.1 * crossing and len(tried) <= 6


def test_a_metric_that_is_not_a_number_reaches_no_floor():
    def attempt(keep):
        return keep, keep if keep > 0.5 else float("nan")

    assert 0.5 < smallest_reaching(Floor("metric", 0.0), 1.0, 0.01, attempt) < 0.55
