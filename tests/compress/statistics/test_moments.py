"""Second moments, and the weights that they become."""

import pytest
import torch

from tnlayers.compress._statistics._moments import Moment, gradient_weight


@pytest.mark.parametrize(("predictions", "floor"), [(10_000, 0.3), (4, 5.0)])
def test_gradients_of_few_predictions_are_damped_more_and_keep_their_trace(predictions, floor):
    direction = torch.ones(1, 40, 1)
    values = torch.linalg.eigvalsh(
        gradient_weight(direction @ direction.mT, predictions, 0.3).values
    )
    assert float(values.min() / values.max()) == pytest.approx(floor / (40 + floor), rel=1e-3)
    assert float(values.mean()) == pytest.approx(1.3, rel=1e-3)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_moment_equals_the_weighted_gram_matrix(diagonal):
    rows, moment = torch.randn(2, 900, 500, dtype=torch.float64), Moment(diagonal)
    weights = torch.rand(900, dtype=torch.float64)
    for part in zip(rows.split(170, 1), weights.split(170), strict=True):
        moment.add(*part)
    truth = rows.mT @ weights.diag() @ rows
    torch.testing.assert_close(moment.total(), truth.diagonal(0, 1, 2) if diagonal else truth)
