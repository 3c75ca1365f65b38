import functools

import pytest
import torch

import tnlayers.core as tn
from tests.helpers import error

F64 = {"dtype": torch.float64}


@pytest.mark.parametrize(
    "optimizer", [functools.partial(torch.optim.Adam, lr=0.05), torch.optim.LBFGS]
)
def test_descent_reaches_the_best_low_rank_matrix(optimizer):
    target, t = torch.randn(6, 7, **F64), tn.randn(6, 7, ranks_tt=2, requires_grad=True, **F64)
    loss = tn.optimize(t, lambda t: (tn.dist(t, target) ** 2,), optimizer)
    assert float(loss) == pytest.approx(
        float(torch.linalg.svdvals(target)[2:].square().sum()), rel=1e-3
    )


def test_descent_names_what_stops_it_and_loses_nothing():
    t = tn.rand(3, 3, ranks_tt=1, requires_grad=True)
    before = t.torch().detach()
    for tensor, message in [(tn.ones(3), "requires_grad=True"), (t * 2, "as_leaf"), (t, "NaN")]:
        with pytest.raises(ValueError, match=message):
            tn.optimize(tensor, lambda t: (-t.sum()).sqrt())
    assert torch.equal(t.torch(), before)
    doubled = t * 2
    doubled.as_leaf()
    assert tn.optimize(doubled, tn.normsq, max_iter=20) < 4 * before.square().sum()


@pytest.mark.parametrize(
    ("dtype", "batch"), [(torch.float64, False), (torch.float32, True), (torch.complex128, False)]
)
def test_completion_recovers_unseen_entries(dtype, batch, device):
    truth = tn.randn(
        *[2] * batch, 10, 10, 10, 10, ranks_tt=3, batch=batch, dtype=dtype, device=device
    )
    X = torch.randint(10, (2000, 4), device=device)
    y = truth[X].torch()
    with torch.device("meta"):
        result = tn.als_completion(X, y, 3)
    assert tn.relative_error(truth, result).max() < (1e-4 if dtype == torch.float32 else 1e-7)


def test_completion_ignores_samples_of_no_weight_and_names_bad_input():
    truth, X = tn.rand(6, 6, 6, ranks_tt=2, **F64), torch.randint(6, (400, 3))
    y, ws = truth[X].torch(), (torch.arange(400) > 20) * 1.0
    assert (
        tn.relative_error(
            truth,
            tn.als_completion(X, y + 5 * (1 - ws), 2, ws=ws, x0=tn.round_tt(truth + 0.1, rmax=2)),
        )
        < 1e-3
    )
    for arguments, message in [
        ((X, y, 2, (7, 6, 6)), "index 6 in mode 0"),
        ((X, y, 2, (5, 6, 6)), "of size 5"),
        ((X, y[1:], 2), "X must be"),
        ((X + 0.5, y, 2), "whole indices"),
        ((X, y / 0, 2), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            tn.als_completion(*arguments)


@pytest.mark.parametrize("eps", [1e-12, 0.5])
def test_sparse_tt_svd_equals_the_dense_one_with_zeros_elsewhere(eps):
    X, y = torch.randint(5, (60, 4)), torch.randn(60, **F64)
    dense = torch.zeros(5, 5, 5, 5, **F64).index_put(tuple(X.T), y, accumulate=True)
    t = tn.sparse_tt_svd(X, y, eps)
    assert error(t.torch(), dense) <= eps and torch.equal(
        t.ranks_tt, tn.Tensor(dense, eps=eps).ranks_tt
    )
    X = torch.randint(32, (20, 40))
    torch.testing.assert_close(tn.sparse_tt_svd(X, y[:20], 1e-12)[X].torch(), y[:20])


def test_a_polynomial_expansion_finds_a_sparse_polynomial():
    def function(x):
        return 1 + x[..., 0] ** 3 - 2 * x[..., 1] * x[..., 3]

    X, test = 4 * torch.rand(150, 5, **F64) - 1, torch.rand(20, 5, **F64)
    model = tn.PCEInterpolator().fit(X, function(X))
    torch.testing.assert_close(model.predict(test), function(test))
    assert len(model.coef) <= 12
    axis = torch.linspace(0, 1, 4, **F64)
    torch.testing.assert_close(
        model.to_tensor([axis] * 5, eps=1e-9).torch(),
        function(torch.stack(torch.meshgrid([axis] * 5, indexing="ij"), -1)),
    )
    assert model.to_tensor(7).shape == (7,) * 5
    with pytest.raises(ValueError, match="matrix_size_limit"):
        tn.PCEInterpolator().fit(torch.rand(1000, 60), torch.rand(1000), q=1, matrix_size_limit=1e6)
    with pytest.raises(ValueError, match="call fit"):
        tn.PCEInterpolator().predict(test)
