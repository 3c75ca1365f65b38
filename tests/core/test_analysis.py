import itertools
import math

import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.helpers import error

F64 = {"dtype": torch.float64}


def test_sobol_indices_of_the_ishigami_function_are_the_published_ones():
    axis = (torch.arange(256, **F64) + 0.5) / 256 * 2 * math.pi - math.pi
    t = tn.cross(lambda x, y, z: x.sin() + 7 * y.sin() ** 2 + 0.1 * z**4 * x.sin(), [axis] * 3)
    symbols = tn.symbols(3)
    assert [float(tn.sobol(t, tn.only(s))) for s in symbols] == pytest.approx(
        [0.3139, 0.4424, 0], abs=2e-4
    )
    assert [float(tn.sobol(t, s)) for s in symbols] == pytest.approx(
        [0.5576, 0.4424, 0.2437], abs=2e-4
    )
    assert float(tn.sobol(t, tn.true(3), normalize=False)) == pytest.approx(13.8446, abs=2e-3)
    assert tn.dimension_distribution(t).tolist() == pytest.approx([0.7563, 0.2437, 0], abs=2e-4)
    assert tn.sobol(t, tn.weight_one_hot(3)).torch().tolist() == pytest.approx(
        [0, 0.7563, 0.2437, 0], abs=2e-4
    )
    assert float(tn.mean_dimension(t)) == pytest.approx(1.2437, abs=2e-4)
    assert float(tn.mean_dimension(t, mask=symbols[2])) == pytest.approx(2)


def test_anova_terms_are_conditional_means_under_the_marginals():
    t, w = tn.randn(3, 4, 5, ranks_tt=2, **F64), torch.tensor([0.1, 0.2, 0.3, 0.4], **F64)
    given_first = t.torch().mean(2) @ w
    mask, marginals = tn.only(tn.symbols(3)[0]), [None, w, None]
    torch.testing.assert_close(
        tn.truncate_anova(t, mask, marginals=marginals).torch(), given_first - given_first.mean()
    )
    torch.testing.assert_close(
        tn.sobol(t, mask, marginals, normalize=False), given_first.var(correction=0)
    )
    assert tn.truncate_anova(t, mask, keepdim=True).shape == t.shape
    with pytest.raises(ValueError, match=r"marginals\[1\] must be 4"):
        tn.mean(t, marginals=[None, -w, None])


def test_a_ridge_function_has_one_active_direction():
    grid = tn.meshgrid([torch.linspace(0, 1, 9, **F64)] * 3)
    values, vectors = tn.active_subspace(grid[0] + 2 * grid[1] - 2 * grid[2], [0, 1])
    assert values.tolist() == pytest.approx([9, 0, 0], abs=1e-9)
    assert (vectors[:, 0] / vectors[0, 0]).tolist() == pytest.approx([1, 2, -2])


def test_derivatives_of_a_sine_and_sets_of_differences():
    x = torch.arange(200, **F64) / 200 * 2 * math.pi
    assert (
        error(
            tn.partial(tn.Tensor(x.sin()), 0, bounds=[0, 2 * math.pi], periodic=True).torch(),
            x.cos(),
        )
        < 1e-3
    )
    data = torch.randn(3, 4, **F64)
    both = tn.partialset(
        tn.Tensor(data), [1, 2], mask=tn.symbols(2)[1], bounds=[[0, 2], [0, 6]]
    ).torch()
    expected = torch.zeros(6, 9, **F64)
    expected[:3, 4:7], expected[:3, 7:], expected[3:5, 4:7] = (
        data.diff(1, 1) / 2,
        data.diff(2, 1) / 4,
        data.diff(1, 0).diff(1, 1) / 2,
    )
    torch.testing.assert_close(both, expected)


formulas = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: (
        st.builds("(~{})".format, inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from("&|^"), inner)
    ),
    max_leaves=4,
)


@given(formulas, formulas)
def test_logic_equals_truth_tables(first, second):
    tables = dict(zip("abcd", np.indices((2,) * 4).astype(bool), strict=True))
    symbols = dict(zip("abcd", tn.symbols(4), strict=True))
    (s, x), (t, y) = ((eval(text, symbols), eval(text, tables)) for text in (first, second))
    np.testing.assert_array_equal(s.numpy(), x)
    assert (tn.is_tautology(s), tn.is_satisfiable(s), tn.is_contradiction(s)) == (
        x.all(),
        x.any(),
        not x.any(),
    )
    assert (tn.implies(s, t), tn.equiv(s, t)) == ((y | ~x).all(), (x == y).all())
    assert tn.irrelevant_symbols(s) == [n for n in range(4) if (x == np.flip(x, n)).all()]
    assert sorted(tn.relevant_symbols(s) + tn.irrelevant_symbols(s)) == [0, 1, 2, 3]
    assert tn.accepted_inputs(s).tolist() == np.argwhere(x).tolist()


def test_named_formulas_and_one_case_among_two_to_the_sixty():
    x, y, z = tn.symbols(3)
    pairs = [
        (tn.all(3), x & y & z),
        (tn.any(3, [0, 1]), x | y),
        (tn.none(3, 2), ~z),
        (tn.false(3), ~tn.true(3)),
        (tn.one(3, [0, 1]), (x ^ y) & ~z),
        (tn.absence(3, [0, 1]), ~x & ~y),
        (tn.only(x | y), (x | y) & ~z),
    ]
    assert all(tn.equiv(*pair) for pair in pairs)
    assert not tn.is_tautology(tn.any(60)) and tn.is_tautology(tn.any(60) | tn.none(60))


def test_automata_count_strings():
    weights = np.indices((2, 4, 3)).sum(0)
    np.testing.assert_array_equal(tn.automata.weight(3, [2, 4, 3]).numpy(), weights)
    np.testing.assert_array_equal(
        tn.weight_mask(3, [1, 4, 99], [2, 4, 3]).numpy(), np.isin(weights, [1, 4])
    )
    assert tn.accepted_inputs(tn.weight(2)).tolist() == [[0, 1], [1, 0], [1, 1], [1, 1]]
    strings = tn.accepted_inputs(tn.weight_mask(40, 2))
    assert len(strings.unique(dim=0)) == math.comb(40, 2) and (strings.sum(1) == 2).all()
    with pytest.raises(MemoryError):
        tn.accepted_inputs(tn.true(50))


@pytest.mark.parametrize("ranks", [{"ranks_tt": 2}, {"ranks_cp": 2, "ranks_tucker": 2}], ids=str)
def test_samples_follow_the_tensor(ranks, device):
    t = tn.rand(2, 3, 2, 4, batch=True, device=device, **ranks)
    with torch.device("meta"):
        drawn = tn.sample(t, 50_000, seed=1)
    assert torch.equal(drawn[1], tn.sample(t[1], 50_000, seed=1))
    for point in itertools.product(range(3), range(2), range(4)):
        share = (drawn[0].cpu() == torch.tensor(point)).all(1).float().mean()
        assert float(share) == pytest.approx(float(t[0][point] / t[0].sum()), abs=0.005)
    with pytest.raises(ValueError, match="none negative"):
        tn.sample(t - 5)


def test_bases_equal_numpy_and_scipy():
    x, polynomial = np.linspace(-1, 1, 9), np.polynomial
    truths = {
        "legendre": polynomial.legendre.legvander(x, 4),
        "chebyshev": polynomial.chebyshev.chebvander(x, 4),
        "hermite": polynomial.hermite.hermvander(x, 4),
        "dct": scipy.fft.dct(np.eye(9), norm="ortho")[:, :5],
        "identity": np.eye(9, 5),
    }
    for name, truth in truths.items():
        np.testing.assert_allclose(tn.generate_basis(name, (9, 5), **F64), truth, atol=1e-12)
        basis = tn.generate_basis(name, (9, 5), orthonormal=True)
        torch.testing.assert_close(basis.T @ basis, torch.eye(5))
    t = tn.rand(9, 9, ranks_tucker=5, **F64)
    t.set_factors("dct")
    np.testing.assert_allclose(
        t.numpy(), truths["dct"] @ t.tucker_core().numpy() @ truths["dct"].T, atol=1e-12
    )
