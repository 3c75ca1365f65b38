"""The agreement falls with the quality, for every kind of output."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import tnlayers as tl
from tests.helpers import compress, mlp, params
from tnlayers.compress._calling._agreement import AgreementSums


def agreement(kind, dense, other, pieces=1):
    sums = AgreementSums(kind)
    for k in range(pieces):
        sums.add(*([own.tensor_split(pieces)[k] for own in side] for side in (dense, other)))
    return sums.result()


def test_concordance_has_its_closed_form():
    """A shift by one standard deviation gives 2 / 3, and a doubling about zero 4 / 5."""
    x = torch.tensor([[-1.0], [1.0]]).repeat(20, 1)
    for other, expected in ((x + 1, 2 / 3), (2 * x, 4 / 5), (-x, -1), (0 * x, 0), (x, 1)):
        assert agreement("features", [x], [other])[:2] == (pytest.approx(expected), "concordance")


@given(st.integers(0, 999), st.sampled_from([0, 1e4]), st.integers(1, 9))
def test_concordance_is_lins_formula_however_the_rows_come(seed, offset, pieces):
    torch.manual_seed(seed)
    a = torch.randn(60, 1) + offset
    b = a + torch.randn(60, 1) * torch.rand(()) + torch.randn(())
    (var_a, covariance), (_, var_b) = torch.cat([a, b], 1).double().T.cov(correction=0).tolist()
    expected = 2 * covariance / (var_a + var_b + (a.double().mean() - b.double().mean()) ** 2)
    found = agreement("features", [a], [b], pieces)
    assert found.value == pytest.approx(min(float(expected), found.order), abs=2e-3)


@pytest.mark.parametrize("kind", ["features", "scores"])
def test_rows_that_are_all_alike_do_not_agree_with_their_mean(kind):
    dense = torch.randn(200, 3) + torch.tensor([50.0, 20, 10])
    found = agreement(kind, [dense], [dense.mean(0).expand(200, 3)])
    assert found.is_centred and abs(found.value) < 0.05


def test_features_that_are_all_alike_get_the_cosine_about_their_mean():
    dense = torch.randn(200, 40) + 5
    other, mean = dense + torch.randn(200, 40) + 0.5, dense.mean(0)
    expected = torch.cosine_similarity((dense - mean).flatten(), (other - mean).flatten(), 0)
    found = agreement("features", [dense], [other], pieces=7)
    assert found[:3] == (pytest.approx(float(expected), abs=1e-5), "cosine", True)


def test_embeddings_and_classes_are_compared_within_rows():
    a, b = torch.randn(2, 100, 16)
    cosine, top = torch.cosine_similarity(a, a + b).mean(), a.argmax(1) == (a + b).argmax(1)
    assert agreement("features", [a], [a + b])[:2] == (pytest.approx(float(cosine)), "cosine")
    assert agreement("logits", [a], [a + b])[:2] == (pytest.approx(top.sum() / 100), "top-1")


def test_a_ruined_score_is_not_hidden_by_a_sound_embedding():
    embedding, score = torch.randn(900, 16), torch.rand(30, 1)
    assert agreement("features", [embedding, score], [embedding, score.flip(0)]).value < 0.5


ENDS = {
    "probability": lambda y: y.sigmoid(),
    "no last axis": lambda y: y[:, 0] + 5,
    "map": lambda y: y.sigmoid().view(-1, 1, 2, 2),
}


@pytest.mark.parametrize("end", ENDS)
def test_min_agreement_holds_for_one_score(end):
    def forward(model, x):
        return ENDS[end](model(x))

    model, x, fresh = mlp((32, 96, 96, 1)), *torch.randn(2, 4096, 32)
    small = compress(model, x.split(64), forward=forward, min_agreement=0.95)
    both = torch.stack([forward(own, fresh).flatten() for own in (model, small)]).detach()
    record = tl.report(small)
    assert record.agreement_measure in ("concordance", "order") and params(small) < params(model)
    assert float(both.corrcoef()[0, 1]) == pytest.approx(record.agreement, abs=0.03)
    assert record.agreement >= 0.95 and "correlation" in str(record)


def warnings_of(model):
    return " ".join(tl.report(model).warnings)


def test_a_large_error_is_warned_of_though_the_cosine_is_one():
    class Lengths(nn.Module):
        def __init__(self):
            super().__init__()
            self.size = mlp((32, 256, 256, 1))

        def forward(self, x):
            return x * (40 * self.size(x)).abs()

    small = compress(Lengths(), torch.randn(2000, 32), keep_params=0.05)
    assert tl.report(small).agreement > 0.999 and "output error is large" in warnings_of(small)


@pytest.mark.parametrize("samples", [24, 800])
def test_few_held_out_predictions_are_warned_of(samples):
    small = compress(mlp(), torch.randn(samples, 32), keep_params=0.9)
    assert tl.report(small).calibration["held_out_predictions"] == samples // 8
    assert ("Too few predictions" in warnings_of(small)) == (samples == 24)


def test_a_classifier_that_gives_one_class_is_warned_of():
    model = mlp()
    model.num_classes, model[-1].bias.data[3] = 10, 50
    assert "one class" in warnings_of(compress(model, torch.randn(800, 32)))


def test_scores_are_judged_by_their_order_where_a_few_large_ones_carry_the_concordance():
    from scipy.stats import spearmanr

    dense = torch.cat([torch.randn(390, 1).round(decimals=1), torch.full((10, 1), 200.0)])
    other, sums = dense + torch.randn(400, 1), AgreementSums("features")
    for a, b in zip(dense.split(7), other.split(7), strict=True):
        sums.add([a], [b])
    found = sums.result()
    assert found.measure == "order" and found.value == found.order < 0.8
    assert found.order == pytest.approx(spearmanr(dense, other).statistic)
