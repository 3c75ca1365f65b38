"""`solve` and `eigsh`, against dense linear algebra and the Laplacian's closed forms."""

import functools
import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.helpers import error

F64 = {"dtype": torch.float64}
pytestmark = pytest.mark.filterwarnings("error:.*stopped at")


def single(matrix):
    return tn.TTMatrix([matrix[None, :, :, None]])


def laplacian(size, modes, drift=0.0):
    ones = torch.ones(size - 1, **F64)
    line = 2 * torch.eye(size, **F64) - ((1 - drift) * ones).diag(1) - ((1 + drift) * ones).diag(-1)
    parts = [single(torch.eye(size, **F64)), single(line)]
    terms = (tn.kron(*(parts[k == n] for k in range(modes))) for n in range(modes))
    return functools.reduce(lambda a, b: (a + b).round(), terms)


def definite(sizes, batch=(), dtype=torch.float64):
    ranks = [1, *[2] * (len(sizes) - 1), 1]
    shapes = zip(ranks, sizes, sizes, ranks[1:], strict=False)
    root = tn.TTMatrix([torch.randn(*batch, *own, dtype=dtype) / own[1] ** 0.5 for own in shapes])
    adjoint = tn.TTMatrix([core.conj().resolve_conj() for core in root.T.cores])
    return adjoint @ root + tn.diag(tn.ones(sizes, dtype=dtype))


def dense_solution(matrix, b):
    return torch.linalg.solve(matrix.torch(), b.torch().flatten(int(b.batch))[..., None]).view(
        b.shape
    )


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=4),
    st.sampled_from([torch.float32, torch.float64, torch.complex128]),
    st.sampled_from([(), (2,)]),
)
def test_solve_equals_the_dense_solution(sizes, dtype, batch):
    matrix = definite(sizes, batch, dtype)
    b = tn.randn(*batch, *sizes, ranks_cp=2, dtype=dtype, batch=bool(batch))
    with torch.device("meta"):
        x = tn.solve(matrix, b)
    assert (x.dtype, x.shape) == (dtype, b.shape)
    assert error(x.torch(), dense_solution(matrix, b)) < (1e-2 if dtype is torch.float32 else 1e-4)


@pytest.mark.parametrize("drift", [0.0, 0.4], ids=["Poisson", "convection"])
def test_a_large_equation_is_solved_to_eps_at_low_ranks(drift):
    matrix, b = 1e6 * laplacian(32, 8, drift), 1e-30 * tn.ones([32] * 8, **F64)
    x = tn.solve(matrix, b, eps=1e-7)
    assert tn.relative_error(b, matrix @ x) <= 1e-7 and x.ranks_tt.max() < 25
    assert tn.relative_error(b, matrix @ tn.solve(matrix, b, 1e-7, x0=x, max_iter=1)) <= 1e-7


def test_a_quantized_equation_has_its_closed_form():
    size, line = 2**8, laplacian(2**8, 1).torch()
    matrix = tn.TTMatrix(line, input_dims=[2] * 8, output_dims=[2] * 8, eps=1e-12)
    x, k = tn.solve(matrix, tn.ones([2] * 8, **F64), 1e-9), torch.arange(1, size + 1, **F64)
    assert error(x.torch().flatten(), k * (size + 1 - k) / 2) < 1e-8 and x.ranks_tt.max() == 3


def test_a_general_matrix_a_zero_side_and_one_matrix_for_a_batch():
    matrix = tn.TTMatrix(torch.randn(60, 60, **F64), None, (3, 4, 5), (3, 4, 5))
    b = tn.randn(2, 3, 4, 5, ranks_tt=2, batch=True, **F64) * torch.tensor([1.0, 0.0])
    torch.testing.assert_close(tn.solve(matrix, b, 1e-10).torch(), dense_solution(matrix, b))


def test_a_solver_that_does_not_converge_warns_with_its_residual():
    matrix, b = laplacian(16, 4), tn.ones([16] * 4, **F64)
    with pytest.warns(UserWarning, match="solve stopped") as caught:
        x = tn.solve(matrix, b, rmax=2)
    assert f"{float(tn.relative_error(b, matrix @ x)):.3g}" in str(caught[0].message)
    with pytest.warns(UserWarning, match="solve stopped at a relative residual of 1,"):
        tn.solve(0 * matrix, b)
    with pytest.warns(UserWarning, match="eigsh stopped at a relative residual"):
        tn.eigsh(definite([4] * 4), rmax=2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_gradients_of_a_solution_and_of_an_eigenvalue_are_the_dense_ones(dtype):
    matrix, b = definite([3, 4, 3], dtype=dtype), tn.randn(3, 4, 3, ranks_tt=2, dtype=dtype)
    leaves = [core.requires_grad_() for core in (*matrix.cores, *b.cores)]
    pull = torch.randn(3, 4, 3, dtype=dtype)
    results = tn.solve(matrix, b, 1e-11).torch(), dense_solution(matrix, b)
    torch.testing.assert_close(*(torch.autograd.grad(y, leaves, pull) for y in results))
    values, vectors = tn.eigsh(matrix, 2)
    results = values.sum(), torch.linalg.eigvalsh(matrix.torch())[:2].sum()
    torch.testing.assert_close(*(torch.autograd.grad(y, matrix.cores) for y in results))
    with pytest.raises(NotImplementedError, match="an eigenvector has no first derivative"):
        vectors[0].norm().backward()
    (first,) = torch.autograd.grad(tn.solve(matrix, b).norm(), b.cores[0], create_graph=True)
    with pytest.raises(NotImplementedError, match="derivative"):
        first.abs().sum().backward()


@given(
    st.lists(st.integers(2, 5), min_size=1, max_size=4),
    st.integers(1, 4),
    st.sampled_from([torch.float64, torch.complex128]),
    st.sampled_from([(), (2,)]),
)
def test_eigsh_equals_the_dense_eigenvalues(sizes, k, dtype, batch):
    matrix, k = -definite(sizes, batch, dtype), min(k, math.prod(sizes))
    with torch.device("meta"):
        values, vectors = tn.eigsh(matrix, k)
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrix.torch())[..., :k])
    V = torch.stack([x.torch().flatten(len(batch)) for x in vectors], -1)
    assert error(matrix.torch() @ V, V * values[..., None, :]) < 1e-6
    assert error(V.mH @ V, torch.eye(k, dtype=dtype).expand(*batch, k, k)) < 1e-6


def test_the_laplacians_lowest_eigenvalues_come_with_their_multiplicities():
    line = [2 - 2 * math.cos(math.pi * k / 33) for k in (1, 2, 3)]
    expected = sorted(map(sum, itertools.product(line, repeat=5)))[:7]
    values, vectors = tn.eigsh(laplacian(32, 5), 7)
    torch.testing.assert_close(values, torch.tensor(expected, **F64))
    assert vectors[0].ranks_tt.max() == 1


def test_the_ising_chain_has_its_exact_ground_energy():
    # The open chain at its critical field (Pfeuty, 1970).
    one, flip, sign = (
        torch.tensor(m, **F64) for m in ([[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]])
    )
    core, spins = torch.zeros(3, 2, 2, 3, **F64), 20
    for (a, b), part in {
        (0, 0): one,
        (0, 1): sign,
        (1, 2): -sign,
        (0, 2): -flip,
        (2, 2): one,
    }.items():
        core[a, :, :, b] = part
    (energy,), _ = tn.eigsh(tn.TTMatrix([core[:1], *[core] * (spins - 2), core[..., 2:]]), eps=1e-6)
    assert float(energy) == pytest.approx(1 - 1 / math.sin(math.pi / (4 * spins + 2)), rel=1e-9)


def test_mistakes_are_named():
    matrix, b = laplacian(4, 2), tn.ones(4, 4, **F64)
    for call, kind, cause in [
        (lambda: tn.solve(matrix.torch(), b), TypeError, "TTMatrix or a CPMatrix"),
        (lambda: tn.solve(matrix, b.torch()), TypeError, "b must be"),
        (lambda: tn.solve(matrix, tn.ones(2, 8)), ValueError, "the matrix's modes"),
        (lambda: tn.solve(single(torch.ones(2, 3)), b), ValueError, "equal input_dims"),
        (lambda: tn.solve(matrix * math.nan, b), ValueError, "NaN"),
        (lambda: tn.eigsh(laplacian(4, 2, 0.5)), ValueError, "symmetric or Hermitian"),
        (lambda: tn.eigsh(matrix, 17), ValueError, "more than the 16 rows"),
    ]:
        with pytest.raises(kind, match=cause):
            call()
