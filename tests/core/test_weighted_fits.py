import pytest
import torch

from tnlayers.core._fit._cp import cp_als
from tnlayers.core._fit._matrix import low_rank
from tnlayers.core._fit._refine import cp_matrix, refine, refine_cp
from tnlayers.core._fit._tt import tt_svd
from tnlayers.core._fit._tucker import tucker
from tnlayers.core._fit._weights import Metric, ModeWeight
from tnlayers.core._kernels import _network
from tnlayers.core._kernels._dense import mode_product
from tnlayers.core._kernels._linalg import cholesky


def positive(n):
    x = torch.randn(1, n, 3 * n, dtype=torch.float64) * torch.logspace(0, -1.5, n)[:, None]
    return x @ x.mT


def root(matrix):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.sqrt()[..., None, :] @ vectors.mT


@pytest.mark.parametrize("shape", [(6, 11), (11, 6)])
@pytest.mark.parametrize("diagonal", [False, True])
def test_weighted_low_rank_reaches_the_closed_form_optimum(shape, diagonal):
    w, g, a = torch.randn(1, *shape, dtype=torch.float64), positive(shape[0]), positive(shape[1])
    columns = ModeWeight(a.diagonal(dim1=1, dim2=2) if diagonal else a)
    a = torch.diag_embed(columns.values) if diagonal else a
    left, right, errors = low_rank(w, 3, Metric(ModeWeight(g), columns))
    best = float(torch.linalg.svdvals(root(g) @ w @ root(a))[0, 3:].square().sum())
    assert float((root(g) @ (w - left @ right.mT) @ root(a)).square().sum()) == pytest.approx(best)
    assert float(errors[3]) == pytest.approx(best)


def _tucker(data, weights):
    core, factors = tucker(data, {0: 2, 1: 2}, weights=weights)
    return mode_product(mode_product(core, factors[0], 0), factors[1], 1)


@pytest.mark.parametrize(
    "fit",
    [
        lambda data, weights: _network.contract(tt_svd(data, [2, 2], weights=weights)),
        lambda data, weights: _network.contract(cp_als(data, 3, weights=weights)),
        _tucker,
    ],
    ids=["tt", "cp", "tucker"],
)
def test_mode_weights_lower_the_weighted_error(fit):
    data = torch.randn(1, 6, 7, 5, dtype=torch.float64)
    matrices = [positive(n) for n in data.shape[1:]]

    def weighted(approximation):
        return torch.einsum(
            "bijk,bIi,bJj,bKk->IJK", data - approximation, *map(root, matrices)
        ).norm()

    assert weighted(fit(data, [ModeWeight(m) for m in matrices])) < 0.7 * weighted(fit(data, ()))


def test_refinement_converges_to_the_closed_form_optimum():
    w = torch.randn(1, 6, 8, dtype=torch.float64)
    metric = Metric(ModeWeight(positive(6)), ModeWeight(positive(8)))
    start = [torch.randn(1, n, 2, dtype=torch.float64) for n in (6, 8)]
    result = refine(start, cp_matrix, w, metric, 1500)
    assert float(metric.normsq(w - cp_matrix(result))) == pytest.approx(
        float(low_rank(w, 2, metric)[2][2]), rel=1e-4
    )


def test_cp_refinement_beats_als_under_a_weight_that_is_no_kronecker_product():
    w = torch.randn(1, 8, 6 * 4, dtype=torch.float64)
    shuffle = torch.randperm(24)
    metric = Metric(ModeWeight(positive(8)), ModeWeight(positive(24)[:, shuffle][:, :, shuffle]))
    weights = metric.mode_weights(6, 4)
    start = cp_als(w.view(1, 8, 6, 4), 6, weights=weights)
    result = refine_cp(start, w, metric, weights, 60)
    assert metric.normsq(w - cp_matrix(result)) < 0.8 * metric.normsq(w - cp_matrix(start))


def test_over_relaxed_sweeps_gain_faster_on_a_tensor_that_has_no_exact_fit():
    data = torch.randn(1, 24, 24, 9, dtype=torch.float64)

    def left(sweeps, relaxation):
        return (data - _network.contract(cp_als(data, 48, sweeps, relaxation=relaxation))).norm()

    assert left(40, 1.94) < left(80, 1.0) < left(40, 1.0)


def test_a_covariance_with_a_dead_channel_has_a_cholesky_factor():
    matrix = positive(5)
    matrix[:, 2] = matrix[:, :, 2] = 0
    factor = cholesky(matrix)
    torch.testing.assert_close(factor @ factor.mT, matrix)
    with pytest.raises(torch.linalg.LinAlgError):
        cholesky(-positive(3) - 10 * torch.eye(3))
