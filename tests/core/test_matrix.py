import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn

DIMS = {"input_dims": (2, 3, 2), "output_dims": (3, 2, 4)}


def test_a_kronecker_product_has_rank_one_in_both_formats():
    a, b, c = (torch.randn(m, n, dtype=torch.float64) for m, n in zip(*DIMS.values(), strict=True))
    dense = torch.kron(torch.kron(a, b), c)
    for matrix in (tn.TTMatrix(dense, ranks=1, **DIMS), tn.CPMatrix(dense, rank=1, **DIMS)):
        torch.testing.assert_close(matrix.torch(), dense)
        assert (matrix.numcoef(), matrix.flatten().shape) == (20, (6, 6, 8))
    assert tn.TTMatrix(dense, eps=1e-9, **DIMS).ranks.tolist() == [1, 1]


@given(
    st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=4),
    st.integers(1, 3),
    st.sampled_from([(), (2,)]),
    st.sampled_from([(), (0,), (5,), (2, 3)]),
)
def test_multiply_equals_the_dense_product(modes, rank, batch, rows):
    ranks = [1, *[rank] * (len(modes) - 1), 1]
    kind = {"dtype": torch.complex128}
    tt = tn.TTMatrix(
        [torch.randn(*batch, ranks[k], *mn, ranks[k + 1], **kind) for k, mn in enumerate(modes)]
    )
    cp = tn.CPMatrix([torch.randn(*batch, *mn, rank, **kind) for mn in modes])
    x = torch.randn(*rows, math.prod(m for m, _ in modes), **kind)
    torch.testing.assert_close(tn.tt_multiply(tt, x), x @ tt.torch())
    torch.testing.assert_close(tn.cp_multiply(cp, x), x @ cp.torch())


def test_multiply_never_forms_the_matrix():
    swap = torch.eye(32).flip(0)
    x = torch.randn(1, 32**4)
    assert torch.equal(tn.tt_multiply(tn.TTMatrix([swap[None, :, :, None]] * 4), x), x.flip(1))
    assert torch.equal(tn.cp_multiply(tn.CPMatrix([swap[:, :, None]] * 4), x), x.flip(1))


@pytest.mark.parametrize("cls", [tn.TTMatrix, tn.CPMatrix])
def test_a_batch_keeps_values_and_traces(cls, device):
    dense = torch.randn(3, 6, 6, dtype=torch.float64, device=device)
    with torch.device("meta"):
        matrix = cls(dense, 99, (2, 3), (2, 3))
        rebuilt, trace = matrix.torch(), matrix.trace()
    torch.testing.assert_close(rebuilt, dense)
    torch.testing.assert_close(trace, torch.einsum("bii->b", dense))
    assert matrix.to(torch.float32).numpy().dtype == "float32"


def test_wrong_dimensions_are_named():
    with pytest.raises(ValueError, match=r"shape \(12, 24\).*got \(12, 25\)"):
        tn.TTMatrix(torch.ones(12, 25), ranks=2, **DIMS)
    with pytest.raises(ValueError, match="needs rank="):
        tn.CPMatrix(torch.ones(12, 24), **DIMS)
    matrix = tn.TTMatrix(torch.ones(12, 24), ranks=2, **DIMS)
    with pytest.raises(ValueError, match="size 12"):
        tn.tt_multiply(matrix, torch.ones(3, 24))
    with pytest.raises(ValueError, match="trace needs"):
        matrix.trace()


def random_matrix(cls, rows, columns, batch):
    modes = list(zip(rows, columns, strict=True))
    ranks = [1, *[2] * (len(modes) - 1), 1]
    shapes = [
        (ranks[k], *mn, ranks[k + 1]) if cls is tn.TTMatrix else (*mn, 2)
        for k, mn in enumerate(modes)
    ]
    return cls([torch.randn(*batch, *shape, dtype=torch.complex128) for shape in shapes])


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("second", [tn.TTMatrix, tn.CPMatrix])
@pytest.mark.parametrize("first", [tn.TTMatrix, tn.CPMatrix])
def test_matrix_algebra_equals_the_dense_one(first, second, batch):
    a, b = random_matrix(first, *DIMS.values(), batch), random_matrix(second, *DIMS.values(), ())
    x, y, v = a.torch(), b.torch(), torch.randn(24, 5, dtype=torch.complex128)
    for got, expected in [(a + 2 * b, x + 2 * y), (a - b * 1j, x - 1j * y), (a @ b.T, x @ y.mT)]:
        assert type(got) is (first if first is second else tn.TTMatrix)
        torch.testing.assert_close(got.torch(), expected)
    torch.testing.assert_close([a @ v, a @ v[:, 0], v.T @ a.T], [x @ v, x @ v[:, 0], v.T @ x.mT])
    with pytest.raises(ValueError, match="must be the right one's input_dims"):
        a @ b


def test_rounding_a_matrix_finds_its_ranks():
    a = random_matrix(tn.TTMatrix, *DIMS.values(), ())
    twice = a + a
    twice.round()
    assert twice.ranks.tolist() == [2, 2]
    torch.testing.assert_close(twice.torch(), 2 * a.torch())
    with pytest.raises(ValueError, match=r"rank 1.*has ranks \[2, 2\]"):
        a.inv()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("batch", [(), (4,)])
def test_a_kronecker_product_has_the_dense_determinant_inverse_and_cholesky_factor(dtype, batch):
    factors = [torch.randn(*batch, n, n, dtype=dtype) for n in (2, 3, 3)]
    general = tn.TTMatrix([f[..., None, :, :, None] for f in factors])
    x = general.torch()
    torch.testing.assert_close(
        [general.determinant(), *general.slog_determinant()], [x.det(), *x.slogdet()]
    )
    torch.testing.assert_close(general.inv().torch(), x.inverse())
    signs = (-1, 1, -1)
    positive = tn.TTMatrix(
        [(s * f @ f.mH)[..., None, :, :, None] for s, f in zip(signs, factors, strict=True)]
    )
    torch.testing.assert_close(positive.cholesky().torch(), torch.linalg.cholesky(x @ x.mH))
    for bad, message in [
        (general.cholesky, "positive definite"),
        ((-positive).cholesky, "positive definite"),
        ((general * 0).inv, "singular"),
    ]:
        with pytest.raises(ValueError, match=message):
            bad()


@pytest.mark.parametrize("cls", [tn.TTMatrix, tn.CPMatrix])
def test_products_with_a_tensor_with_split_rows_and_of_kronecker(cls):
    W = cls(torch.randn(12, 24, dtype=torch.float64), 3, **DIMS)
    dense, t = W.torch(), tn.randn(3, 2, 4, ranks_cp=2, dtype=torch.float64)
    torch.testing.assert_close((W @ t).torch(), (dense @ t.torch().flatten()).view(2, 3, 2))
    torch.testing.assert_close((t @ W.T).torch(), (W @ t).torch())
    torch.testing.assert_close(tn.kron(W, W.T).torch(), torch.kron(dense, dense.T.contiguous()))
    torch.testing.assert_close(tn.diag(W @ W.T).torch().flatten(), (dense @ dense.T).diag())
    x = torch.randn(5, 2, 3, 2, dtype=torch.float64)
    multiply = tn.tt_multiply if cls is tn.TTMatrix else tn.cp_multiply
    torch.testing.assert_close(multiply(W, x), x.flatten(1) @ dense)
    with pytest.raises(ValueError, match=r"modes \(2, 3, 2\), got \(3, 2, 4\)"):
        t @ W
