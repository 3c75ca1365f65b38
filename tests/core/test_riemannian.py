"""The manifold's operations against the dense tangent space, which autograd spans."""

import pytest
import torch

import tnlayers.core as tn
from tests.core.formats import DTYPES, FORMATS, NETWORKS, Kind, check, close, expand
from tests.helpers import error
from tnlayers.core import riemannian

SHAPE = (3, 4, 5)
KINDS = [Kind("tt", batch, dtype) for batch in (False, True) for dtype in DTYPES]
every = pytest.mark.parametrize("kind", KINDS, ids=str)


def projected(x, z):
    """By the closed form of Lubich, Oseledets and Vandereycken (2015), for ranks (2, 2)."""

    def projector(matrix):
        return matrix @ torch.linalg.pinv(matrix, rtol=1e-5)

    A, B = x.reshape(3, 20), x.reshape(12, 5)
    left, right = [projector(A), projector(B)], [projector(A.mH), projector(B.mH)]
    first = (z.reshape(3, 20) - left[0] @ z.reshape(3, 20)) @ right[0]
    inside = (left[0] @ z.reshape(3, 20)).reshape(12, 5)
    last = left[1] @ z.reshape(12, 5)
    return first.reshape(SHAPE) + ((inside - last) @ right[1] + last).reshape(SHAPE)


@every
@pytest.mark.parametrize("format", [*FORMATS, *NETWORKS[:2]])
def test_project_equals_the_dense_projection(kind, format):
    x, z = kind.make(*SHAPE), kind.make(*SHAPE, format=format)
    check(lambda x, z: riemannian.project(x, z).torch(), projected, x, z, gradient_slack=1e3)


@every
def test_project_takes_dense_and_sparse_arrays(kind):
    x, z = kind.make(*SHAPE), torch.randn(SHAPE, dtype=kind.dtype) * (torch.rand(SHAPE) < 0.3)
    for given in (z, z.to_sparse(), z.numpy()):
        check(lambda x, g=given: riemannian.project(x, g).torch(), lambda x: projected(x, z), x)


@every
def test_grad_is_the_projection_of_the_euclidean_gradient(kind):
    goal = torch.randn(SHAPE, dtype=kind.dtype)

    def f(t):
        return (t.torch() - goal).abs().pow(4).sum((-1, -2, -3))

    def truth(x):
        return projected(x, 4 * (x - goal).abs().square() * (x - goal))

    check(lambda x: riemannian.grad(f, x).torch(), truth, kind.make(*SHAPE), gradient_slack=1e3)


@every
def test_retract_and_transport(kind):
    def moved(x, z):
        return riemannian.retract(x, 0.3 * riemannian.project(x, z))

    def truth(x, z):
        return tn.Tensor(x + 0.3 * projected(x, z), ranks_tt=2).torch()

    def carried(x, y, z):
        return riemannian.transport(x, y, riemannian.project(x, z)).torch()

    x, y, z = (kind.make(*SHAPE) for _ in range(3))
    check(moved, truth, x, z, gradient_slack=1e3)
    check(carried, lambda x, y, z: projected(y, projected(x, z)), x, y, z, gradient_slack=1e3)
    assert moved(x, z).ranks_tt.tolist() == [1, 2, 2, 1]


@every
def test_tangent_vectors_form_an_inner_product_space_in_any_gauge(kind):
    x = kind.make(*SHAPE)
    regauged = x.clone()
    regauged.orthogonalize(1)
    u, v = (riemannian.project(point, kind.make(*SHAPE)) for point in (x, regauged))
    a, b = u.torch(), v.torch()
    close((2 * u - v / 4).torch(), 2 * a - b / 4), close(expand(u.to_tensor()), a)
    close(u.dot(v), (a.conj() * b).sum((-1, -2, -3)))
    close((u / u.norm()).norm(), torch.ones_like(u.norm()))


@every
def test_minimize_finds_a_tensor_of_its_ranks(kind):
    goal, start = kind.make(5, 6, 7, 4), kind.make(5, 6, 7, 4)
    with torch.device("meta"):
        found = riemannian.minimize(lambda x: tn.dist(x, goal) ** 2, start)
    close(found.torch(), goal.torch(), 10)
    assert torch.equal(found.ranks_tt, start.ranks_tt)


def test_minimize_completes_a_tensor_and_its_values_fall():
    truth, start = (tn.rand([8] * 5, ranks_tt=2, dtype=torch.float64) for _ in range(2))
    X = torch.randint(8, (3000, 5))
    y = truth[X].torch()

    def misfit(x):
        return (x[X].torch() - y).square().sum()

    found, info = riemannian.minimize(misfit, start, return_info=True)
    assert error(found.torch(), truth.torch()) < 1e-7
    assert info["converged"] and bool((info["values"].diff() <= 1e-12).all())
    with pytest.warns(UserWarning, match="max_iter=2"):
        riemannian.minimize(misfit, start, max_iter=2)


def test_a_matrix_is_a_point_too():
    def matrix():
        return tn.TTMatrix(
            [torch.randn(s, dtype=torch.float64) for s in ((1, 2, 3, 2), (2, 4, 2, 1))]
        )

    goal, start, rows = matrix(), matrix(), torch.randn(30, 8, dtype=torch.float64)
    found = riemannian.minimize(lambda W: (rows @ W - rows @ goal).square().sum(), start)
    assert isinstance(found, tn.TTMatrix) and error(found.torch(), goal.torch()) < 1e-7
    gradient = riemannian.grad(lambda W: (W.torch() * goal.torch()).sum(), start)
    for z in (goal, goal.torch()):
        close(riemannian.project(start, z).torch(), gradient.torch())


def test_a_huge_tensor_is_never_expanded():
    goal = tn.rand([10] * 30, ranks_tt=2, dtype=torch.float64)
    x = tn.Tensor([core + 0.02 * torch.randn_like(core) for core in goal.cores])
    found = riemannian.minimize(lambda t: tn.dist(t, goal) ** 2, x)
    assert float(tn.relative_error(goal, found)) < 1e-8


def test_mistakes_are_named():
    x, y = (tn.randn(*SHAPE, ranks_tt=2) for _ in range(2))
    wide = tn.Tensor([torch.randn(1, 2, 3), torch.randn(3, 4, 1)])
    for call, cause in [
        (lambda: riemannian.project(tn.ones(4, 4) + tn.ones(4, 4), tn.ones(4, 4)), "has rank 1"),
        (lambda: riemannian.grad(tn.norm, x * 0), "rank-deficient"),
        (lambda: riemannian.minimize(tn.norm, wide), "rank-deficient"),
        (lambda: riemannian.project(x, torch.ones(3, 4)), "shape"),
        (lambda: riemannian.retract(x, riemannian.project(y, x)), "another point"),
        (lambda: riemannian.retract(x, y), "tangent vector"),
        (lambda: riemannian.grad(lambda t: t.torch(), x), "a single one"),
        (lambda: riemannian.grad(lambda t: t.norm().detach(), x), "no gradient"),
        (lambda: riemannian.minimize(lambda t: t.norm() * torch.nan, x), "not finite"),
        (lambda: riemannian.grad(tn.norm, x.torch()), "Tensor or a TTMatrix"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
