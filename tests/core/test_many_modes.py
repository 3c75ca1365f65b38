"""What is exact in theory, at hundreds of modes and at extreme scales; against closed forms."""

import itertools
import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tnlayers import core as tn


@pytest.mark.parametrize("count", [48, 60])
def test_points_written_to_a_huge_tensor_read_back(count):
    t, X = tn.ones([64] * 7), torch.arange(count)[:, None].expand(count, 7)
    t[X] = 2.0
    torch.testing.assert_close(t[X].torch(), torch.full((count,), 2.0))
    assert float(t[0, 1, 2, 3, 4, 5, 6]) == pytest.approx(1)


def test_writing_again_and_again_keeps_every_value_and_low_ranks():
    t, X = tn.ones([3] * 60), torch.randint(3, (10, 60))
    for step in range(80):
        t[tuple(X[step % 10].tolist())] = float(step)
    torch.testing.assert_close(t[X].torch(), torch.arange(70.0, 80.0))
    assert float(t[(0,) * 60]) == pytest.approx(1)
    assert t.ranks_tt.max() <= 49


@pytest.mark.parametrize(
    "key",
    [(1, 2, 0), (slice(1, 3), 2), (slice(None), [0, 2, 2], [1, 1, 0]), ([0, 1], slice(2), [2, 0])],
)
@pytest.mark.parametrize("batch", [False, True])
def test_a_small_value_written_over_a_large_one(key, batch):
    t = tn.rand([2] * batch + [4, 3, 3], ranks_tt=2, batch=batch) * 1e9
    dense, key = t.torch(), (1,) * batch + key
    t[key], dense[key] = 1.5, 1.5
    torch.testing.assert_close(t.torch(), dense, rtol=1e-4, atol=0)


@pytest.mark.parametrize("N", [100, 300])
def test_logic(N):
    x, y = tn.presence(N, 1), tn.presence(N, N - 2)
    assert not tn.is_satisfiable(x & ~x)
    assert tn.is_tautology(x | ~x) and not tn.is_tautology(tn.any(N))
    assert tn.is_satisfiable(tn.all(N)) and tn.is_satisfiable(tn.all(N) ^ (x & ~x))
    assert tn.equiv(~(x & y), ~x | ~y) and not tn.equiv(x | tn.none(N), x)


def test_relevant_symbols_among_many():
    x, y, z = (tn.presence(70, n) for n in (3, 40, 66))
    assert tn.relevant_symbols((x & y) | (x & ~y) | z) == [3, 66]


def test_a_rounded_formula_is_judged_by_its_entries():
    x = tn.round(tn.presence(100, 1) | tn.presence(100, 50))
    assert tn.is_satisfiable(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not tn.is_satisfiable(x & ~x)


def test_a_norm_beyond_single_precision():
    t = tn.ones([8] * 100)
    assert float(t.norm()) == pytest.approx(2.0**150, rel=1e-4)
    unit = t / t.norm()
    assert unit.dtype == torch.float32
    assert float(unit.norm()) == pytest.approx(1, rel=1e-4)
    with pytest.warns(UserWarning, match="now in torch.float64"):
        t.orthogonalize(0)
    assert float(t[(3,) * 100]) == pytest.approx(1, rel=1e-4)
    assert float(t.cores[0].norm()) == pytest.approx(2.0**150, rel=1e-4)


def test_a_norm_beyond_double_precision():
    t = tn.ones([8] * 800, dtype=torch.float64)
    with pytest.warns(UserWarning, match="up to a factor"):
        t.orthogonalize(5)
    assert float(t[(3,) * 800]) == pytest.approx(1)


def test_a_sum_whose_parts_overflow():
    t = tn.ones([2] * 130) * 2.0**-120
    assert float(t.sum()) == 1024
    torch.testing.assert_close(t.sum(list(range(1, 130))).torch(), torch.full((2,), 512.0))


@given(st.integers(2, 200), st.integers(0, 10**6), st.integers(10, 100))
def test_cores_of_any_scales_give_the_same_results(modes, seed, spread):
    """The scales rise over the first half of the chain, and fall over the second."""
    generator = torch.Generator().manual_seed(seed)
    vectors = 0.25 + torch.rand(2 * (modes // 2), 2, generator=generator) / 2
    powers = [spread] * (modes // 2) + [-spread] * (modes // 2)
    t = tn.Tensor([(v * 2.0**p).view(1, 2, 1) for v, p in zip(vectors, powers, strict=True)])
    exact = vectors.double()
    assert float(t.sum()) == pytest.approx(float(exact.sum(1).prod()), rel=1e-3)
    assert float(t.norm()) == pytest.approx(float(exact.norm(dim=1).prod()), rel=1e-3, abs=0)
    assert float(t[(1,) * t.dim()]) == pytest.approx(float(exact[:, 1].prod()), rel=1e-3, abs=0)
    if modes < 12:
        assert float(t.torch().sum()) == pytest.approx(float(t.sum()), rel=1e-3)
        points = torch.ones(3, t.dim(), dtype=torch.long)
        assert float(t[points].torch()[0]) == pytest.approx(float(exact[:, 1].prod()), rel=1e-3)
    t.orthogonalize(t.dim() // 2)
    assert float(t.cores[t.dim() // 2].double().norm()) == pytest.approx(
        float(exact.norm(dim=1).prod()), rel=1e-3, abs=0
    )


def test_cores_are_not_truncated_to_integers():
    with pytest.raises(TypeError, match="int64"):
        tn.rand(3, 3, ranks_tt=2).to(torch.long)


def test_a_function_of_a_single_entry():
    t = tn.zeros([20] * 6)
    t[3, 4, 5, 6, 7, 8] = -4.0
    result = tn.abs(t)
    assert float(result[3, 4, 5, 6, 7, 8]) == pytest.approx(4)
    assert float(result.norm()) == pytest.approx(4)


@pytest.mark.parametrize(
    "function",
    [
        lambda *x: (sum(x) - 4).relu(),
        lambda *x: (x[0] - x[1] + x[2] - x[3] + x[4] - 4.3).relu(),
        lambda *x: torch.stack(x).amax(0),
    ],
)
def test_cross_of_a_function_that_differs_in_a_corner(function):
    axis = torch.linspace(-1, 1, 20, dtype=torch.float64)
    dense = function(*torch.meshgrid(*[axis] * 5, indexing="ij"))
    assert tn.relative_error(dense, tn.cross(function, domain=[axis] * 5, eps=1e-6)) < 1e-6


def test_cross_says_when_it_saw_nothing():
    with pytest.warns(UserWarning, match="one value at all"):
        tn.cross(
            lambda X: X.eq(torch.arange(8) * 2).all(1) * 1.0,
            domain=[20] * 8,
            function_arg="matrix",
        )


def test_the_minimum_of_rosenbrocks_function():
    def rosenbrock(*x):
        return sum(100 * (b - a * a) ** 2 + (1 - a) ** 2 for a, b in itertools.pairwise(x))

    domain = [torch.linspace(-2, 2, 33, dtype=torch.float64)] * 10
    found = [float(tn.minimum(function=rosenbrock, domain=domain, seed=s)) for s in range(3)]
    assert found == [0, 0, 0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_completion_of_a_tensor_of_mean_zero(seed):
    torch.manual_seed(seed)
    t = tn.randn([10] * 5, ranks_tt=2, dtype=torch.float64)
    X = torch.randint(10, (10 * t.numcoef(), 5))
    assert tn.relative_error(t, tn.als_completion(X, t[X].torch(), ranks_tt=2)) < 1e-3


@pytest.mark.slow
def test_completion_of_noise_warns():
    with pytest.warns(UserWarning, match="misses its own samples"):
        tn.als_completion(torch.randint(6, (500, 4)), torch.randn(500), ranks_tt=2)


def test_what_programs_for_tntorch_pass():
    t = tn.rand(4, 4, 2, ranks_tt=2)
    dense = t.torch()
    torch.testing.assert_close(t[torch.tensor([[1.0, 2.0, 0.0]])].torch()[0], dense[1, 2, 0])
    torch.testing.assert_close(t[1.0, 2.0, 0.0], dense[1, 2, 0])
    with pytest.raises(IndexError, match="whole numbers"):
        t[0.5]
    with pytest.warns(UserWarning, match="fewer columns"):
        assert t[torch.zeros(3, 2, dtype=torch.long)].shape == (3, 2, 4, 2)
    torch.testing.assert_close(t.dot(other=t), dense.square().sum())
    torch.testing.assert_close(tn.maximum(t, kickrank=2, eps=1e-3, val_size=10), dense.max())
    assert tn.convolve(t, t, ranks_tt=2, kickrank=3).ranks_tt.max() == 2
    with pytest.raises(TypeError, match="kick"):
        tn.argmin(t, kick=1)
    assert tn.TTMatrix(torch.rand(4, 4), 2, [2, 2], [2, 2]).d == 2
    assert tn.CPMatrix(torch.rand(4, 4), 2, [2, 2], [2, 2], verbose=True).rank == 2
    assert math.isclose(float(t.to(torch.float64).sum()), float(dense.sum()), rel_tol=1e-5)
