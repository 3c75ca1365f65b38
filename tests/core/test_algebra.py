"""Rounding, orthogonality, creation, broadcasting, and tensors far too large to decompress."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.core.formats import FORMATS, Kind, expand
from tests.helpers import error

F64 = {"dtype": torch.float64}


def decaying(*shape, rank=8, rate=0.3, **options):
    t = tn.randn(*shape, ranks_cp=rank, **F64, **options)
    t.cores[0] = t.cores[0] * rate ** torch.arange(rank, **F64)
    return t


@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=5),
    st.sampled_from(FORMATS),
    st.floats(-12, -0.2),
    st.sampled_from([tn.round_tt, tn.round_tucker, tn.round]),
    st.sampled_from([None, "svd"]),
)
def test_eps_bounds_the_error_of_rounding(shape, name, exponent, rounding, algorithm):
    t = decaying(*shape, rate=0.05) + 1e-3 * Kind(name, False, torch.float64).make(*shape)
    assert (
        error(expand(rounding(t, 10**exponent, algorithm=algorithm)), expand(t))
        <= 10**exponent + 1e-14
    )


@pytest.mark.parametrize("eps", [0.3, 1e-3, 1e-8, 1e-12])
def test_eps_bounds_the_error_of_a_rounded_product_and_of_a_permutation(eps):
    a, b = (decaying(9, 10, 11, 9, 8, rank=9, rate=0.2).tt() for _ in range(2))
    product = tn.mul(a, b, eps=eps)
    assert error(product.torch(), a.torch() * b.torch()) <= eps
    assert product.ranks_tt.max() <= tn.round_tt(a * b, eps / 3).ranks_tt.max()
    assert (
        error(tn.permute(a, (3, 0, 4, 2, 1), eps).torch(), a.torch().permute(3, 0, 4, 2, 1)) <= eps
    )


def test_a_product_of_high_ranks_and_a_sum_of_a_large_batch_equal_the_dense_ones():
    a, b = (tn.randn(24, 3, 50, 4, ranks_tt=r, batch=True, dtype=torch.float64) for r in (3, 4))
    wide = tn.Tensor(
        [torch.randn(s, dtype=torch.float64) for s in ((1, 3, 17), (17, 50, 16), (16, 4, 1))]
    )
    torch.testing.assert_close((a * wide).torch(), a.torch() * wide.torch())
    torch.testing.assert_close((a * wide + b).torch(), a.torch() * wide.torch() + b.torch())


def test_a_rounded_product_is_near_the_best_of_its_rank():
    a, b = (tn.rand([10] * 6, ranks_tt=8, **F64) for _ in range(2))
    exact = a * b
    assert tn.relative_error(exact, tn.mul(a, b, rmax=8)) <= 1.5 * tn.relative_error(
        exact, tn.round_tt(exact, rmax=8)
    )


@pytest.mark.parametrize(
    "operation",
    [
        lambda t: tn.round_tt(t, 0.02),
        lambda t: tn.round(t, 0.02),
        lambda t: tn.mul(t, t, rmax=3),
        lambda t: tn.mul(t, t, eps=1e-4),
        lambda t: tn.sin(t / 5),
    ],
)
def test_each_member_is_rounded_as_it_would_be_alone(operation):
    t = decaying(3, 9, 8, 9, 8, batch=True)
    t.cores[1][1, :, 2:] = 0
    together = operation(t).torch()
    for k in range(3):
        assert error(together[k], operation(t[k]).torch()) < 1e-8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spectrum", ["gap", "flat", "slow", "fast", "short"])
@pytest.mark.parametrize("shape", [(150, 170), (20, 900)])
def test_the_fast_svds_are_within_five_percent_of_the_exact_error(shape, spectrum, dtype):
    k = torch.arange(shape[0], **F64)
    values = {
        "gap": torch.where(k < 10, 1, 1e-3),
        "flat": k * 0 + 1,
        "slow": 1 / (1 + k) ** 0.5,
        "fast": 0.06**k,
        "short": 1.0 * (k < 4),
    }
    left, right = (torch.linalg.qr(torch.randn(n, shape[0], **F64)).Q for n in shape)
    matrix = (left * values[spectrum] @ right.T).to(dtype)
    best = float(values[spectrum][10:].norm())
    got = float((tn.Tensor(matrix, ranks_tt=10).torch() - matrix).norm())
    assert got <= 1.05 * best + 40 * torch.finfo(dtype).eps


@pytest.mark.parametrize("name", FORMATS)
def test_after_orthogonalizing_one_core_holds_the_norm(name):
    t = Kind(name, False, torch.complex128).make(4, 5, 6, 3)
    size = expand(t).norm()
    t.orthogonalize(2)
    torch.testing.assert_close(t.cores[2].norm(), size)
    for matrix in (
        tn.left_unfolding(t.cores[1]),
        tn.right_unfolding(t.cores[3]).mH,
        *(U for U in t.Us if U is not None),
    ):
        torch.testing.assert_close(matrix.mH @ matrix, torch.eye(matrix.shape[1], dtype=t.dtype))
    with pytest.raises(ValueError, match="no neighbour"):
        t.left_orthogonalize(3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["tt", "cp", "blend"])
@pytest.mark.slow
def test_a_tensor_of_fifty_modes_is_never_decompressed(name, dtype):
    a, b = (Kind(name, False, dtype).make(*[32] * 50, positive=True) for _ in range(2))
    point, other = tuple(range(25)) * 2, (3,) * 50
    near = {"rel": 2e-3 if dtype == torch.float32 else 1e-9}
    x, y = float(a[point]), float(b[point])
    for result in (a * b + a * y, tn.round(a * b + a * y), tn.mul(a, b + y, rmax=8)):
        assert float(result[point]) == pytest.approx(2 * x * y, **near)
    assert tn.round_tt(a + a).ranks_tt.max() == 2 and a + a == 2 * a and a != b
    assert a[::2, ..., [0, 1], 5].shape == (16, *[32] * 47, 2)
    before = float(a[other])
    a[0, 1], a[point] = 0, 2 * x
    assert (float(a[point]), float(a[other])) == pytest.approx((2 * x, before), **near)
    grid = tn.reduce(tn.meshgrid([torch.arange(32, dtype=dtype)] * 50), tn.add)
    assert (float(grid.mean()), float(grid.var())) == pytest.approx(
        (50 * 15.5, 50 * (32**2 - 1) / 12), **near
    )
    assert float(tn.kurtosis(grid, fisher=False)) == pytest.approx(
        3 - 1.2 * 1025 / 1023 / 50, **near
    )
    with pytest.raises(MemoryError, match="GB"):
        a.torch()


def test_a_distance_is_resolved_far_below_the_root_of_the_precision():
    t, change = tn.randn([6] * 8, ranks_tt=3, **F64), tn.randn([6] * 8, ranks_tt=3, **F64)
    assert float(tn.dist(t, t + 1e-12 * change)) == pytest.approx(
        1e-12 * float(change.norm()), rel=0.01
    )
    assert t - t == 0 and t != t + 1e-9 * change and t != "t" and t != tn.ones(2)


def test_formats_survive_arithmetic():
    cp, tucker = tn.rand(9, 9, 9, ranks_cp=2), tn.rand(9, 9, 9, ranks_tucker=2)
    assert [core.shape for core in (cp * cp + cp - 1).cores] == [(9, 7)] * 3
    assert (tucker * tucker + tucker).ranks_tucker.tolist() == [6, 6, 6]


def test_operands_broadcast_and_promote():
    t, batch = tn.rand(3, 4, ranks_tt=2), tn.rand(2, 3, 4, ranks_cp=2, batch=True, **F64)
    x, many = t.torch(), batch.torch()
    torch.testing.assert_close((t * batch).torch(), x * many)
    torch.testing.assert_close((np.float64(2) * t + np.arange(4)).torch(), 2 * x + torch.arange(4))
    torch.testing.assert_close((t * 1j + torch.ones(5, 1, 4)).torch(), x * 1j + torch.ones(5, 1, 4))
    torch.testing.assert_close((batch / batch.norm()).norm(), torch.ones(2, **F64))
    assert (batch == batch * torch.tensor([1.0, 2.0])).tolist() == [True, False]
    for bad, message in [
        (lambda: t + tn.ones(4, 3), "do not broadcast"),
        (lambda: t * "2", "cannot combine"),
        (lambda: batch[:, :, :2] * torch.ones(2), "over the batch or over the last"),
        (lambda: t / 0, "by zero"),
    ]:
        with pytest.raises((ValueError, TypeError, ZeroDivisionError), match=message):
            bad()


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("sizes", [(7, 4), (3, 6)])
def test_convolution_modes_are_numpys(mode, sizes):
    x, y = (np.random.default_rng(n).normal(size=n) for n in sizes)
    np.testing.assert_allclose(
        tn.convolve(tn.Tensor(x), tn.Tensor(y), mode).numpy(), np.convolve(x, y, mode)
    )


@pytest.mark.parametrize(
    "options", [{}, {"ranks_cp": 3}, {"ranks_tt": 2, "ranks_tucker": 2}, {"batch": True}], ids=str
)
def test_creation(options):
    shape = (2, 3, 4)
    t = tn.full(shape, 2.5, requires_grad=True, **F64, **options)
    assert tn.dof(t) == t.numcoef()
    for made, value in [
        (t, 2.5),
        (tn.zeros_like(t), 0),
        (tn.ones_like(t), 1),
        (tn.full_like(t, -1), -1),
    ]:
        assert torch.equal(made.torch(), torch.full(shape, value, **F64))
    for random in (tn.rand_like(t), tn.randn_like(t)):
        assert [c.shape for c in random.cores] == [
            c.shape for c in t.cores
        ] and random.dtype == t.dtype
    torch.testing.assert_close(tn.gaussian_like(t).sum().mean(), torch.ones((), **F64))


def test_grids_and_bells():
    assert torch.equal(tn.eye(2, 3).torch(), torch.eye(2, 3))
    assert [
        tn.arange(3).torch().tolist(),
        tn.linspace(0, 1, 3).torch().tolist(),
        tn.logspace(0, 1, 2).torch().tolist(),
    ] == [[0, 1, 2], [0, 0.5, 1], [1, 10]]
    axes = [torch.tensor([1.0, 5.0]), torch.arange(3.0)]
    torch.testing.assert_close(
        [t.torch() for t in tn.meshgrid(axes[0], 3)], list(torch.meshgrid(axes, indexing="ij"))
    )
    bell = tn.gaussian(5).torch()
    assert float(bell[1] / bell[2]) == pytest.approx(math.exp(-(1.25**2) / 2))
    with pytest.raises(MemoryError, match="give lower ranks"):
        tn.rand([32] * 50)
    with pytest.raises(ValueError, match="bond between modes 0 and 1"):
        tn.rand(3, 3, ranks_tt=2, ranks_cp=3)


def test_rounding_refuses_nan_and_survives_zero():
    assert tn.round(tn.zeros(3, 4, 5, ranks_tt=2)).ranks_tt.max() == 1
    with pytest.raises(ValueError, match="NaN"):
        tn.round_tt(tn.ones(3, 4) * math.nan)
    zero = tn.zeros(3, 4, 5, ranks_tt=2, requires_grad=True)
    (tn.round(zero).sum() + zero.norm()).backward()
    assert all(core.grad.isfinite().all() for core in zero.cores)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize("options", [{"eps": 1e-3}, {"rmax": 3}], ids=str)
def test_rounding_finds_what_is_left_when_terms_cancel(gap, options):
    big, small = (tn.randn(2, 7, 7, 7, 7, 7, ranks_tt=3, batch=True, **F64) for _ in range(2))
    small = small * torch.tensor([gap, 1.0], **F64)
    rounded = tn.round_tt(big + small - big, **options)
    assert rounded.ranks_tt.max() == 3
    assert (tn.relative_error(small, rounded) < 1e-13 / torch.tensor([gap, 1.0])).all()


@given(st.floats(-3, -0.3), st.integers(1, 8), st.floats(-14, -1), st.booleans())
def test_the_default_rounding_is_as_good_as_the_exact_one(rate, rmax, exponent, doubled):
    t = decaying(9, 9, 9, 9, rate=10**rate).tt()
    t = t + t if doubled else t
    fast, exact = (tn.round_tt(t, 10**exponent, rmax, name) for name in (None, "svd"))
    assert tn.relative_error(t, fast) <= max(
        1.05 * tn.relative_error(t, exact) + 1e-11, 10**exponent
    )
    assert (fast.ranks_tt <= exact.ranks_tt + 1).all()


@given(st.lists(st.integers(1, 6), min_size=1, max_size=6), st.randoms(), st.sampled_from(FORMATS))
def test_reshape_takes_any_shape_of_as_many_entries(sizes, random, name):
    cut = random.randint(1, len(sizes))
    t = Kind(name, False, torch.float64).make(math.prod(sizes[:cut]), *sizes[cut:])
    random.shuffle(sizes)
    assert error(t.reshape(*sizes).torch(), expand(t).reshape(sizes)) < 1e-12


def test_reshape_never_expands_a_long_train():
    t = tn.rand([4] * 40, ranks_tt=2, **F64)
    shifted = tn.reshape(t, [2, *[4] * 39, 2])
    assert shifted.ranks_tt.max() <= 4 and tn.reshape(shifted, t.shape) == t
    with pytest.raises(ValueError, match="cannot take the shape"):
        tn.reshape(t, [3, -1])


@pytest.mark.parametrize("scale", [1e-120, 1.0, 1e120])
def test_the_norm_resolves_a_small_difference_at_any_place_and_scale(scale):
    a, b, c = (tn.randn(5, 6, 4, ranks_tt=3, **F64) for _ in range(3))
    close = (a + 1e-10 * b) - a
    for t, truth in [
        (close, 1e-10 * expand(b).norm()),
        (tn.kron(close, c), 1e-10 * expand(b).norm() * expand(c).norm()),
        (a, expand(a).norm()),
    ]:
        t = tn.Tensor([t.cores[0] * scale, t.cores[1] * scale, *t.cores[2:]])
        assert float(t.norm() / truth) / scale == pytest.approx(scale, rel=1e-4, abs=0)
