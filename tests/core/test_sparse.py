"""Sparse arrays, whose missing entries are zero, and completion, where they are unknown."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.core.formats import DTYPES, FORMATS, NETWORKS, Kind, check, close
from tests.helpers import error
from tnlayers.core._fit import _sparse

RANKS = [
    {"ranks_cp": 2},
    {"ranks_tucker": 2},
    {"ranks_tt": 2},
    {"ranks_tucker": [2, None, 2], "ranks_tt": 2},
]


def coo(indices, values, shape):
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=False)


@pytest.fixture(params=["small", "large"])
def _either_solver(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(_sparse, "_ALWAYS_DENSE", 0)


@pytest.mark.usefixtures("_either_solver")
@pytest.mark.parametrize("ranks", RANKS, ids=str)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("batch", [False, True])
def test_a_sparse_tensor_of_low_rank_is_recovered(ranks, dtype, batch, device):
    factors = [torch.randn(2, 70, 2, dtype=dtype) * (torch.rand(2, 70, 2) < 0.5) for _ in range(3)]
    data = tn.Tensor(factors, batch=True, device=device).torch()
    data = data if batch else data[0]
    sparse = data.to_sparse()
    with torch.device("meta"):
        t = tn.Tensor(sparse, batch=batch, **ranks)
    assert (t.dtype, t.device) == (dtype, device) and error(t.torch(), data) < 1e-3


@pytest.mark.usefixtures("_either_solver")
@pytest.mark.parametrize("ranks", RANKS, ids=str)
def test_a_lossy_fit_is_as_good_as_that_of_the_dense_array(ranks):
    data = tn.rand(60, 60, 60, ranks_cp=5, dtype=torch.float64).torch() ** 3
    data = data * (torch.rand(data.shape) < 0.2)
    fits = [error(tn.Tensor(x, **ranks).torch(), data) for x in (data.to_sparse(), data)]
    assert fits[0] <= 1.002 * fits[1]


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.sampled_from([None, 0.5, 0.1]))
def test_duplicates_add_up_and_eps_is_a_bound(shape, eps):
    indices = torch.stack([torch.randint(size, (30,)) for size in shape])
    sparse = coo(indices, torch.randn(30, dtype=torch.float64), shape)
    truth = torch.zeros(shape, dtype=torch.float64).index_put(
        tuple(indices), sparse._values(), True
    )
    for ranks in ({}, {"ranks_tucker": 6}):
        assert error(tn.Tensor(sparse, eps=eps, **ranks).torch(), truth) <= (eps or 1e-12)


def test_eps_is_a_bound_under_subspace_iteration(monkeypatch):
    monkeypatch.setattr(_sparse, "_ALWAYS_DENSE", 0)
    data = tn.rand(150, 150, 150, ranks_cp=40, dtype=torch.float64)
    data.cores = [core * (torch.rand(core.shape) < 0.08) for core in data.cores]
    t = tn.Tensor(data.torch().to_sparse(), eps=0.3)
    assert error(t.torch(), data.torch()) <= 0.3 and 24 < int(t.ranks_tt.max()) < 40


@pytest.mark.parametrize("ranks", RANKS[:3], ids=str)
def test_a_huge_shape_costs_no_more_than_its_entries(ranks):
    # Two blocks of rank 1, far apart in an array of 10 ** 20 entries.
    block = torch.cartesian_prod(*[torch.arange(3)] * 4).T
    values = torch.tensor([2.0, -1.0]).repeat_interleave(81)
    sparse = coo(torch.cat([block, block + 49_000], 1), values, [50_000] * 4)
    t = tn.Tensor(sparse, **ranks)
    assert float(tn.relative_error(sparse, t)) < 1e-3
    assert float(tn.dot(t, sparse)) == pytest.approx(81 * 5, rel=1e-3)


@pytest.mark.parametrize("format", [*FORMATS, *NETWORKS])
@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_dot_and_dist_take_a_sparse_operand(format, batch, dtype):
    kind = Kind(format, batch, dtype)
    indices = torch.tensor([[0, 2, 2, 1], [3, 1, 1, 0], [1, 0, 0, 1], [4, 4, 4, 2]])
    s = coo(indices, torch.randn(4, dtype=dtype), (3, 4, 2, 5))
    y, t = s.to_dense(), kind.make(3, 4, 2, 5)
    check(lambda t: tn.dot(t, s), lambda x: (x.conj() * y).sum(), t)
    check(lambda t: tn.dot(s, t), lambda x: (y.conj() * x).sum(), t)
    check(lambda t: tn.relative_error(s, t), lambda x: (x - y).norm() / y.norm(), t)
    if batch:
        close(tn.dot(t, torch.stack([s, 2 * s])), tn.dot(t, s) * torch.tensor([1, 2]))


@pytest.mark.parametrize("ranks", RANKS[:3], ids=str)
def test_gradients_reach_the_values(ranks):
    dense = tn.randn(5, 6, 4, ranks_cp=2, dtype=torch.float64).torch()
    values = dense.flatten().clone().requires_grad_()
    t = tn.Tensor(coo(dense.nonzero().T, values, dense.shape), **ranks)
    assert error(torch.autograd.grad(t.norm(), values)[0], values / values.norm()) < 1e-4


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_empty_integer_and_compressed_layouts_are_read():
    for ranks in RANKS:
        assert not tn.Tensor(torch.zeros(3, 4, 5).to_sparse(), **ranks).torch().any()
    close(tn.Tensor(torch.eye(3).long().to_sparse_csr()).torch(), torch.eye(3))


@pytest.mark.parametrize("call", [lambda s: tn.Tensor(s, ranks_cp=1), tn.ones(3, 3).dot])
def test_mistakes_are_named(call):
    for sparse, cause in [
        (coo([[0, 1], [1, 3]], [1.0, 2.0], (3, 3)), "mode 1, of size 3: some are out of range"),
        (coo([[-1], [1]], [1.0], (3, 3)), "from -1 to -1 for mode 0"),
        (coo([[1], [1]], [torch.nan], (3, 3)), "NaN"),
        (torch.ones(3, 3).to_sparse(1), "every mode must be sparse"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call(sparse)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("draw", "bound"), [(tn.randn, 1e-6), (tn.rand, 0.02)])
def test_cp_completion_keeps_its_weak_components(draw, bound, seed):
    torch.manual_seed(seed)
    truth, X = draw(20, 20, 20, ranks_cp=5, dtype=torch.float64), torch.randint(20, (2500, 3))
    assert tn.relative_error(truth, tn.als_completion(X, truth[X].torch(), ranks_cp=5)) < bound


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("batch", [False, True])
def test_cp_completion_recovers_unseen_entries(dtype, batch, device):
    truth = tn.randn(*[2] * batch, 12, 13, 14, ranks_cp=3, batch=batch, dtype=dtype, device=device)
    X = torch.stack([torch.randint(size, (1100,), device=device) for size in (12, 13, 14)], 1)
    y = truth[X].torch()
    with torch.device("meta"):
        t = tn.als_completion(X, y, ranks_cp=3)
        again = tn.als_completion(X, y, x0=t, niter=1)
    for own in (t, again):
        assert own.cores[0].shape[-2:] == (12, 3) and error(own.torch(), truth.torch()) < 1e-3
    with pytest.raises(ValueError, match="either ranks_tt or ranks_cp"):
        tn.als_completion(X, y, 2, ranks_cp=2)
