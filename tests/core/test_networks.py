"""Rings and trees, through the suite that the chain formats go through."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.core.formats import DTYPES, NETWORKS, Kind, check, close, expand, modes_of, with_kinds
from tests.helpers import error

SHAPE = (3, 4, 2, 5)
KINDS = [
    Kind(name, batch, dtype) for name in NETWORKS for batch in (False, True) for dtype in DTYPES
]
every = pytest.mark.parametrize("kind", KINDS, ids=str)
POINTS = torch.tensor([[0, 1, 1, 4], [2, 3, 0, 0], [-1, 0, 0, 2]])


def read(key):
    return lambda t: t[(slice(None),) * t.batch + key], lambda x: x[key]


UNARY = {
    "torch": (lambda t: t.torch(), lambda x: x),
    "as a Tensor": (tn.Tensor, lambda x: x),
    "scalars": (lambda t: (3 - 2 * t) / 4 + 1, lambda x: (3 - 2 * x) / 4 + 1),
    "norm": (tn.norm, torch.linalg.vector_norm),
    "unit": (lambda t: t / t.norm(), lambda x: x / x.norm()),
    "normsq": (tn.normsq, lambda x: x.abs().square().sum()),
    "round": (lambda t: tn.round(t + t), lambda x: 2 * x),
    "as a ring": (tn.TensorRing, lambda x: x),
    "as another tree": (lambda t: tn.TreeTensor(t, (3, ((2, 0), 1))), lambda x: x),
    "entry": read((1, -1, 0, 2)),
    "slices": read((slice(1, None), 2, slice(None), 0)),
    "vector": read((0, [3, 0, 0], slice(None), slice(None, None, 2))),
    "fibre": read((0, 1, 1, slice(None))),
    "parted": read(([0, 1], slice(None), [1, 0], None)),
    "points": (lambda t: t[POINTS], lambda x: x[tuple(POINTS.T)]),
}
BINARY = {
    "sum": (lambda a, b: a - b + tn.add(b, a), lambda x, y: 2 * x),
    "product": (lambda a, b: a * b, torch.mul),
    "reflected": (lambda a, b: b * a - b, lambda x, y: y * x - y),
    "dot": (tn.dot, lambda x, y: (x.conj() * y).sum()),
    "reflected dot": (lambda a, b: tn.dot(b, a), lambda x, y: (y.conj() * x).sum()),
    "dense dot": (lambda a, b: a.dot(b.torch()), lambda x, y: (x.conj() * y).sum()),
    "dist": (tn.dist, torch.dist),
    "relative_error": (tn.relative_error, lambda x, y: (x - y).norm() / x.norm()),
}


@with_kinds(UNARY, KINDS)
def test_unary(name, kind):
    check(*UNARY[name], kind.make(*SHAPE), gradient_slack=1e3)


@with_kinds(BINARY, KINDS)
def test_binary(name, kind):
    for other in (kind.format, "blend"):
        check(*BINARY[name], kind.make(*SHAPE), kind.make(*SHAPE, format=other), gradient_slack=1e3)


@every
def test_a_decomposition_is_exact_where_its_ranks_allow(kind):
    def again(t):
        options = {"tree": t.tree, "ranks": 2} if hasattr(t, "tree") else {"eps": 1e-6}
        return type(t)(t.torch(), batch=t.batch, **options)

    check(again, lambda x: x, kind.make(*SHAPE), gradient_slack=1e4)
    t = kind.make(*SHAPE)
    close(expand(type(t)(t.torch(), batch=t.batch)), expand(t))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")
@pytest.mark.parametrize("format", NETWORKS)
def test_on_cuda(format):
    kind = Kind(format, True, torch.float64, "cuda")
    for name, pair in (UNARY | BINARY).items():
        check(*pair, *(kind.make(*SHAPE) for _ in range(1 + (name in BINARY))), gradient_slack=1e3)


@st.composite
def trees(draw, modes):
    if len(modes) == 1:
        return modes[0]
    modes, cut = draw(st.permutations(modes)), draw(st.integers(1, len(modes) - 1))
    return draw(trees(modes[:cut])), draw(trees(modes[cut:]))


@st.composite
def cases(draw):
    """Dense data with a falling spectrum, and a tree on its modes."""
    shape = draw(st.lists(st.integers(1, 5), min_size=1, max_size=5))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 99)))
    data = torch.randn(shape, dtype=torch.float64, generator=generator)
    for n in range(len(shape)):
        data = data.cumsum(n)
    return data, draw(trees(list(range(len(shape)))))


@given(cases(), st.sampled_from([0.3, 0.05, 1e-9]))
def test_eps_is_a_bound_on_decomposing_and_on_rounding(case, eps):
    data, tree = case
    for make in (tn.TensorRing, lambda data, **options: tn.TreeTensor(data, tree, **options)):
        t = make(data, eps=eps)
        assert error(expand(t), data) <= eps
        assert error(expand(make(tn.Tensor(data), eps=eps)), data) <= eps
        assert error(expand(tn.mul(t, t, eps=eps)), expand(t) ** 2) <= eps


@given(cases(), st.integers(1, 3))
def test_the_hierarchical_svd_is_within_the_tails_of_its_unfoldings(case, rank):
    data, tree = case
    for t in (tn.TreeTensor(data, tree, rank), tn.TreeTensor(data, tree).round(rmax=rank)):
        tails = 0
        for node in t.ranks:
            modes = modes_of(node)
            matrix = data.movedim(modes, list(range(len(modes))))
            matrix = matrix.reshape(math.prod(data.shape[n] for n in modes), -1)
            if not (isinstance(tree, tuple) and node == tree[0]):  # Its sibling is the same cut.
                tails += float(torch.linalg.svdvals(matrix)[rank:].square().sum())
        assert max(t.ranks.values()) <= rank
        assert float((expand(t) - data).square().sum()) <= tails * (1 + 1e-9) + 1e-20


@given(cases(), st.data())
def test_indexing_follows_numpy(case, draws):
    data, tree = case
    key = tuple(
        draws.draw(
            st.integers(-size, size - 1)
            | st.slices(size)
            | st.lists(st.integers(-size, size - 1), min_size=2, max_size=2)
        )
        for size in data.shape
    )
    for t in (tn.TensorRing(data, eps=1e-12), tn.TreeTensor(data, tree)):
        got = t[key]
        np.testing.assert_allclose(got.numpy(), data.numpy()[key], atol=1e-9)


@every
def test_rounding_brings_a_sum_back_to_its_ranks(kind):
    t = kind.make(6, 7, 6, 5)
    assert tn.round(t + 2 * t).numcoef() == t.numcoef()
    assert float(tn.round(t - t).norm().max()) < 1e-4 * float(t.norm().max())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_tr_als_recovers_a_ring_that_tr_svd_cannot(dtype):
    ranks = (2, 3, 2, 3, 2)
    cores = [torch.randn(2, r, 9, s, dtype=dtype) for r, s in itertools.pairwise(ranks)]
    data = tn.TensorRing(cores, batch=True).torch()
    with torch.device("meta"):
        ring = tn.TensorRing(data, ranks, batch=True)
    assert ring.ranks.tolist() == list(ranks) and error(expand(ring), data) < 1e-8
    assert error(tn.TensorRing(data[0], ranks, algorithm="svd").torch(), data[0]) > 0.1
    close(
        tn.TensorRing(data[1], ranks, max_iter=4).torch(),
        tn.TensorRing(data, ranks, batch=True, max_iter=4).torch()[1],
        1e3,
    )


def test_tr_als_keeps_gradients():
    ring = tn.TensorRing([torch.randn(2, 6, 2, dtype=torch.float64) for _ in range(3)])
    data = ring.torch().requires_grad_()
    (gradient,) = torch.autograd.grad(tn.TensorRing(data, 2).norm(), data)
    assert error(gradient, data / data.norm()) < 1e-4


def test_rounding_a_ring_to_ranks_removes_a_small_term():
    a, b = (Kind("ring", False, torch.float64).make(7, 8, 7, 8) for _ in range(2))
    noisy = a + b * (1e-3 * a.norm() / b.norm())
    assert error(noisy.round(rmax=a.ranks).torch(), a.torch()) < 1e-3


def test_orthogonalize_leaves_the_norm_in_the_root():
    t = Kind("crossed tree", False, torch.complex128).make(*SHAPE)
    before = expand(t)
    *others, root = t.orthogonalize().cores
    close(expand(t), before), close(root.norm(), before.norm())
    for core in others:
        matrix = core.flatten(0, -2)
        close(matrix.mH @ matrix, torch.eye(core.shape[-1], dtype=core.dtype))


@pytest.mark.parametrize("cls", [tn.TensorRing, tn.TreeTensor])
def test_a_huge_tensor_is_never_expanded(cls):
    chain = tn.rand([32] * 50, ranks_tt=2, dtype=torch.float64)
    t = cls(chain)
    square = tn.round(t * t + t, eps=1e-10)
    close(square[(3,) * 50], chain[(3,) * 50] ** 2 + chain[(3,) * 50], 1e3)
    close(t.dot(t), chain.normsq()), close(t[0, :, 5].norm(), chain[0, :, 5].norm())
    assert float(tn.relative_error(chain, t.to_tensor())) < 1e-10
    with pytest.raises(MemoryError, match="GB"):
        t.torch()


@pytest.mark.parametrize("cls", [tn.TensorRing, tn.TreeTensor])
@pytest.mark.parametrize("data", [torch.zeros(4, 4, 4), torch.ones(4, 4, 4, dtype=torch.int64)])
def test_degenerate_data_is_fitted(cls, data):
    for options in ({"ranks": 3}, {"eps": 0.1}, {"ranks": 50}):
        close(tn.round(cls(data, **options)).torch(), data.float())
    assert cls(data.half(), ranks=2).dtype == torch.float16


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: tn.TreeTensor(x, (0, 1)), "misses mode 2"),
        (lambda x: tn.TreeTensor(x, ((0, 1), (1, 2))), "repeats mode 1"),
        (lambda x: tn.TreeTensor(x, ((0, 1), (2, 3))), "unknown mode 3"),
        (lambda x: tn.TreeTensor(x, (0, 1, 2)), "pair of trees"),
        (lambda x: tn.TreeTensor(x, ranks={(0, 2): 1}), "no node of the tree"),
        (lambda x: tn.TreeTensor([x[0], x[1], x]), r"core of \(0, 1\) must have shape"),
        (lambda x: tn.TreeTensor(x * torch.nan, ranks=1), "NaN"),
        (lambda x: tn.TensorRing(x, ranks=(2, 2, 2, 3)), "does not close"),
        (lambda x: tn.TensorRing(x, ranks=(2, 2)), "3 of them"),
        (lambda x: tn.TensorRing([x, x]), "does not close: core 0 ends in rank 5"),
        (lambda x: tn.TensorRing(x) + tn.TensorRing(x[:2]), "differ"),
        (lambda x: tn.TensorRing(x)[0, 4], "out of range for mode 1"),
        (lambda x: tn.TreeTensor(x)[torch.tensor([[0, 0, 5]])], "out of range for mode 2"),
        (lambda x: tn.sum(tn.TreeTensor(x)), r"to_tensor\(\)"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises((ValueError, IndexError, TypeError), match=cause):
        call(torch.randn(3, 4, 5))


@pytest.mark.parametrize("cls", [tn.TensorRing, tn.TreeTensor])
def test_ranks_that_prevent_eps_give_a_warning(cls):
    with pytest.warns(UserWarning, match="above eps"):
        cls(torch.randn(5, 5, 5), ranks=1, eps=0.01)
