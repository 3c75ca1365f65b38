"""Second derivatives and forward mode: each is the dense result's, or is refused."""

import itertools

import pytest
import torch

import tnlayers.core as tn
from tests.core.formats import FORMATS, Kind, close, dense, expand, nodes
from tests.core.test_operations import BINARY, ROUNDED_TWICE, SHAPE, UNARY, changed
from tests.helpers import pairwise

F64 = {"dtype": torch.float64}
DIMS = {"input_dims": (3, 1, 2), "output_dims": (1, 5, 2)}
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def from_nodes(like, values):
    values = iter(values)
    if isinstance(like, tn.Tensor):
        return like._map(lambda node: next(values))
    return like._like([next(values)[None] for _ in like.cores])


def on_nodes(operation, *ts):
    """A real function of all the nodes, which depends on the operation's result as a whole."""
    counts = list(itertools.accumulate((len(nodes(t)) for t in ts), initial=0))

    def function(*values):
        given = (
            from_nodes(t, values[a:b]) for t, a, b in zip(ts, counts, counts[1:], strict=False)
        )
        result = dense(operation(*given)).flatten()
        weights = torch.arange(len(result), **F64).cos() + 1.5
        return (result.real * weights).sum() + (result * result.conj()).real.sum() / 100

    return function, tuple(node for t in ts for node in nodes(t))


def flat(parts):
    return torch.cat([part.flatten() for part in parts])


def derivatives(function, point, direction):
    """The slope in forward mode, the gradient of `torch.func`, and two Hessian-vector products."""
    gradient = torch.func.grad(function, tuple(range(len(point))))
    yield lambda: torch.func.jvp(function, point, direction)[1]
    yield lambda: flat(gradient(*point))
    yield lambda: flat(torch.autograd.functional.vhp(function, point, direction)[1])
    yield lambda: flat(torch.func.jvp(gradient, point, direction)[1])


def compare(operation, truth, *ts, refused=0, slack=1e3):
    """The last `refused` of the `derivatives` must raise, and the others equal the dense ones."""
    ours, point = on_nodes(operation, *ts)
    theirs, _ = on_nodes(lambda *own: truth(*map(expand, own)), *ts)
    direction = tuple(map(torch.randn_like, point))
    pairs = zip(*(derivatives(own, point, direction) for own in (ours, theirs)), strict=True)
    for k, (got, expected) in enumerate(pairs):
        if k < 4 - refused:
            close(got(), expected(), slack)
        else:
            with pytest.raises(NotImplementedError, match="derivative"):
                got()


CASES = pairwise(
    list(itertools.product(UNARY | BINARY, ["tt", "blend"], [torch.float64])), lambda own: own[:2]
)
CASES += [
    (name, format, dtype)
    for name in ("norm", "dist", "var", "round", "orthogonalize")
    for format, dtype in zip(FORMATS, [torch.complex128, torch.float64] * 3, strict=True)
]


@pytest.mark.parametrize(("name", "format", "dtype"), CASES, ids=str)
def test_every_operation(name, format, dtype):
    ts = [Kind(format, False, dtype).make(*SHAPE) for _ in range(1 + (name in BINARY))]
    compare(*(UNARY | BINARY)[name], *ts, slack=1e6 if name in ROUNDED_TWICE else 1e3)


def test_the_distance_to_a_tensor_that_shares_most_cores():
    t = tn.randn(4, 4, 4, ranks_tt=2, **F64)
    other = tn.Tensor([t.cores[0] + 0.1, *t.cores[1:]])
    compare(lambda own: tn.dist(own, other), lambda x: torch.dist(x, expand(other)), t)


def best_of_rank(x, rank):
    U, S, Vh = torch.linalg.svd(x, full_matrices=False)
    return U[:, :rank] * S[:rank] @ Vh[:rank]


def tt_svd(x):
    basis = torch.linalg.svd(x.flatten(1), full_matrices=False).U[:, :2]
    return (basis @ best_of_rank((basis.T @ x.flatten(1)).view(-1, 4), 2).view(2, -1)).view(x.shape)


LOSSY = {
    "round_tt": (lambda t: tn.round_tt(t, rmax=2), tt_svd),
    "TT-SVD": (lambda t: tn.Tensor(t.torch(), ranks_tt=2), tt_svd),
    "round_tucker": (
        lambda t: tn.round_tucker(t, rmax=2, dim=1),
        lambda x: best_of_rank(x.transpose(0, 1).flatten(1), 2).view(5, 3, 4).transpose(0, 1),
    ),
    "truncated_svd": (
        lambda t: torch.mm(*tn.truncated_svd(t.torch().flatten(0, 1), rmax=2)),
        lambda x: best_of_rank(x.flatten(0, 1), 2),
    ),
    "CP of a matrix": (
        lambda t: tn.Tensor(t.torch().flatten(0, 1), ranks_cp=2),
        lambda x: best_of_rank(x.flatten(0, 1), 2),
    ),
}


@pytest.mark.parametrize("name", LOSSY)
def test_a_truncation_that_loses_something(name):
    compare(*LOSSY[name], tn.randn(*SHAPE, ranks_tt=[3, 4], **F64))


def as_matrix(t):
    shapes = zip(t.tt().cores, *DIMS.values(), strict=True)
    return tn.TTMatrix([core.unflatten(1, (m, n)) for core, m, n in shapes])


def matrix_of(x):
    return x.reshape(3, 1, 1, 5, 2, 2).permute(0, 2, 4, 1, 3, 5).reshape(6, 10)


POINTS = torch.cartesian_prod(*map(torch.arange, SHAPE))
# Each with the number of derivatives that it refuses.
OTHERS = {
    "Tucker": (lambda t: tn.Tensor(t.torch(), ranks_tucker=[2, 4, 2]), lambda x: x, 0),
    "sparse TT": (lambda t: tn.sparse_tt_svd(POINTS, t.torch().flatten(), 1e-9), lambda x: x, 0),
    "ring": (lambda t: tn.TensorRing(t).round(1e-12).norm(), torch.norm, 0),
    "tree": (lambda t: tn.TreeTensor(t).torch(), lambda x: x, 0),
    "tree's norm": (lambda t: tn.TreeTensor(t).norm(), torch.norm, 2),
    "reshape": (lambda t: tn.reshape(t, (2, 6, 5)), lambda x: x.reshape(2, 6, 5), 0),
    "kron": (lambda t: tn.kron(t, t[0, 0]), lambda x: x[..., None] * x[0, 0], 0),
    "diag": (lambda t: tn.diag(t) @ t, torch.square, 0),
    "matrices": (
        lambda t: (as_matrix(t) @ as_matrix(t).T).round().trace(),
        lambda x: matrix_of(x).square().sum(),
        0,
    ),
    "maximum": (tn.maximum, torch.max, 0),
    "projection": (lambda t: tn.riemannian.project(t, t).torch(), lambda x: x, 0),
    "left_orthogonalize": (changed(lambda t: t.left_orthogonalize(0)), lambda x: x, 0),
    "maxvol": (
        lambda t: tn.maxvol(t.torch()[0, :, :2])[1] @ t.torch()[0, :, :2][ROWS(t)],
        lambda x: x[0, :, :2],
        2,
    ),
}


def ROWS(t):
    return tn.maxvol(t.torch()[0, :, :2].detach())[0]


@pytest.mark.parametrize("name", OTHERS)
def test_other_functions(name):
    *pair, refused = OTHERS[name]
    compare(*pair, tn.randn(*SHAPE, ranks_tt=2, **F64), refused=refused)


def test_a_cp_fit_of_an_exact_tensor():
    t = tn.randn(*SHAPE, ranks_cp=2, **F64)
    compare(lambda own: tn.Tensor(own.torch(), ranks_cp=2), lambda x: x, t, slack=1e5)


def test_cross_has_a_second_derivative_only_at_full_ranks():
    for shape, refused in [(SHAPE, 0), ((30, 30, 30), 2)]:
        t = Kind("tt", False, torch.float64).make(*shape, positive=True)
        compare(tn.exp, torch.exp, t, refused=refused, slack=1e6)


def test_gradgradcheck_passes_and_a_third_derivative_of_a_factor_is_refused():
    t = tn.randn(4, 4, 4, ranks_tt=2, **F64, requires_grad=True)
    for operation in (tn.norm, tn.var, tn.round_tt):
        function, point = on_nodes(operation, t)
        assert torch.autograd.gradcheck(function, point, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, point, check_fwd_over_rev=True)
    torch.autograd.functional.hvp(function, point, point)
    value = function(*point)
    with pytest.raises(NotImplementedError, match="no third derivative"):
        for _ in range(3):
            value = torch.autograd.grad(value, point, create_graph=True)[0].square().sum()


@pytest.mark.parametrize("is_closed_over", [False, True])
def test_cross_warns_where_its_gradient_needs_ranks_that_its_values_lack(is_closed_over, recwarn):
    a = tn.rand(6, 6, 6, 6, ranks_tt=2, **F64)

    def total(s):
        if is_closed_over:
            return tn.cross(lambda x: (x * s).exp(), tensors=a).sum()
        return tn.exp(a * s).sum()

    s = torch.tensor(0.3, **F64, requires_grad=True)
    found, expected = (torch.autograd.grad(y, s) for y in (total(s), (expand(a) * s).exp().sum()))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
    assert not recwarn
    with pytest.warns(UserWarning, match="the gradient of this cross"):
        total(torch.zeros((), **F64, requires_grad=True))
