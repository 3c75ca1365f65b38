"""Every operation against dense torch: values and gradients, over format × batch × dtype."""

import functools
import operator

import pytest
import torch
import torch.nn.functional as F

import tnlayers.core as tn
from tests.core.formats import FORMATS, KINDS, Kind, check, with_kinds

SHAPE = (3, 5, 4)
every = pytest.mark.parametrize("kind", KINDS, ids=str)
MATRIX = torch.arange(10.0).reshape(2, 5).sin()
WEIGHTS = [torch.tensor([1.0, 0.0, 3.0]), None, torch.tensor([1.0, 2.0, 3.0, 2.0])]
DENSITY = torch.einsum("i,j,k->ijk", WEIGHTS[0], torch.ones(5), WEIGHTS[2]).double() / 160


def mean(x):
    return (x * DENSITY.to(x)).sum()


def moment(x, k):
    return (((x - x.mean()) / x.std(correction=0)) ** k).mean()


def changed(action):
    def apply(t):
        t = t.clone()
        action(t)
        return t

    return apply


def same(x):
    return x


def slope(x, dim, step=1.0):
    return torch.gradient(x, dim=dim)[0] / step


UNARY = {
    "torch": (lambda t: t.torch(), same),
    "tt": (lambda t: t.tt(), same),
    "scalars": (lambda t: (2 - t) * 3 / 4 + (-t), lambda x: (2 - x) * 3 / 4 - x),
    "square": (lambda t: t**2, lambda x: x**2),
    "cube": (lambda t: t**3, lambda x: x**3),
    "dense operand": (
        lambda t: MATRIX[:, :4].to(t.device)[0] * t,
        lambda x: MATRIX[0, :4].to(x.device) * x,
    ),
    "sum": (lambda t: t.sum(), torch.sum),
    "sum of modes": (lambda t: tn.sum(t, [0, -1]), lambda x: x.sum((0, 2))),
    "sum keepdim": (lambda t: tn.sum(t, 1, keepdim=True), lambda x: x.sum(1, keepdim=True)),
    "mean": (lambda t: t.mean(dim=1), lambda x: x.mean(1)),
    "weighted mean": (lambda t: tn.mean(t, marginals=WEIGHTS), mean),
    "centring": (lambda t: t - t.mean(), lambda x: x - x.mean()),
    "var": (lambda t: t.var(), lambda x: x.var(correction=0)),
    "weighted std": (lambda t: tn.std(t, WEIGHTS), lambda x: mean((x - mean(x)).abs() ** 2).sqrt()),
    "raw moment": (lambda t: tn.raw_moment(t, 3, WEIGHTS), lambda x: mean(x**3)),
    "skew": (tn.skew, lambda x: moment(x, 3)),
    "kurtosis": (tn.kurtosis, lambda x: moment(x, 4) - 3),
    "norm": (lambda t: t.norm(), torch.linalg.norm),
    "normsq": (lambda t: t.normsq(), lambda x: x.norm() ** 2),
    "ttm": (lambda t: tn.ttm(t, MATRIX, 1), lambda x: MATRIX.to(x) @ x),
    "ttm transposed": (
        lambda t: tn.ttm(t, [MATRIX.T], [-2], transpose=True),
        lambda x: MATRIX.to(x) @ x,
    ),
    "ttm vector": (lambda t: tn.ttm(t, MATRIX[0], 1), lambda x: MATRIX[:1].to(x) @ x),
    "cumsum": (lambda t: tn.cumsum(t, [0, 2]), lambda x: x.cumsum(0).cumsum(2)),
    "flip": (lambda t: tn.flip(t, [0, 1]), lambda x: x.flip(0, 1)),
    "transpose": (tn.transpose, lambda x: x.permute(2, 1, 0)),
    "permute": (lambda t: tn.permute(t, (2, 0, 1)), lambda x: x.permute(2, 0, 1)),
    "shift_mode": (changed(lambda t: tn.shift_mode(t, 0, 1)), lambda x: x.transpose(0, 1)),
    "unsqueeze": (lambda t: tn.unsqueeze(t, [0, 2, -1]), lambda x: x[None, :, None, ..., None]),
    "squeeze": (lambda t: tn.squeeze(tn.sum(t, [0, 1], keepdim=True)), lambda x: x.sum((0, 1))),
    "unbind": (lambda t: tn.unbind(t, 1), lambda x: x.unbind(1)),
    "pad": (
        lambda t: tn.pad(t, [4, 6], [0, 2], 7),
        lambda x: F.pad(x, (0, 2, 0, 0, 0, 1), value=7),
    ),
    "pad far below": (
        lambda t: tn.pad(t, [4, 6], [0, 2], -1e9)[..., :3, :, :4],
        same,
    ),
    "reshape": (lambda t: tn.reshape(t, [2, 1, -1, 5]), lambda x: x.reshape(2, 1, -1, 5)),
    "kron": (lambda t: tn.kron(t, tn.sum(t, [0, 1])), lambda x: x[..., None] * x.sum((0, 1))),
    "diag": (lambda t: tn.diag(tn.diag(t)), same),
    "matrix times tensor": (lambda t: t @ tn.diag(t) + tn.diag(t) @ t, lambda x: 2 * x**2),
    "repeat": (lambda t: t.repeat(2, 1, 1, 3), lambda x: x[..., None].repeat(2, 1, 1, 3)),
    "mask": (
        lambda t: tn.mask(t, tn.presence(3, 1, device="cpu")),
        lambda x: F.pad(x[:, 1:], (0, 0, 1, 0)),
    ),
    "read": (
        lambda t: t[..., 1, ::-2, [3, 0]] if t.batch else t[1, ::-2, [3, 0]],
        lambda x: x[1].flip(0)[::2, [3, 0]].T,
    ),
    "write": (
        changed(lambda t: t.__setitem__((..., 1, slice(2)), 2 * t[..., 0, 2:])),
        lambda x: torch.cat(
            [x[:, :1], torch.cat([2 * x[:, :1, 2:], x[:, 1:2, 2:]], 2), x[:, 2:]], 1
        ),
    ),
    "orthogonalize": (changed(lambda t: t.orthogonalize(1)), same),
    "round_tt": (lambda t: tn.round_tt(t + t), lambda x: 2 * x),
    "round_tucker": (lambda t: tn.round_tucker(t + t), lambda x: 2 * x),
    "round": (lambda t: tn.round(t + t), lambda x: 2 * x),
    "anova": (lambda t: tn.undo_anova_decomposition(tn.anova_decomposition(t, WEIGHTS)), same),
    "total index": (
        lambda t: tn.sobol(t, tn.presence(3, 0, device="cpu")),
        lambda x: x.var(0, correction=0).mean() / x.var(correction=0),
    ),
    "partial": (lambda t: tn.partial(t, 1, 2, [0, 2]), lambda x: slope(slope(x, 1, 0.5), 1, 0.5)),
    "gradient": (tn.gradient, lambda x: [slope(x, n) for n in range(3)]),
    "laplacian": (tn.laplacian, lambda x: sum(slope(slope(x, n), n) for n in range(3))),
    "dgsm": (tn.dgsm, lambda x: torch.stack([slope(x, n).abs().square().mean() for n in range(3)])),
}


def convolved(x, y):
    terms = [
        F.pad(x * y[i, j, k], (k, 3 - k, j, 4 - j, i, 2 - i))
        for i in range(3)
        for j in range(5)
        for k in range(4)
    ]
    return sum(terms)


BINARY = {
    "add": (operator.add,) * 2,
    "subtract": (operator.sub,) * 2,
    "multiply": (operator.mul,) * 2,
    "xor": (operator.xor, lambda x, y: x + y - 2 * x * y),
    "broadcast": (
        lambda a, b: a * tn.sum(b, 0) + tn.sum(b, 1, True),
        lambda x, y: x * y.sum(0) + y.sum(1, True),
    ),
    "rounded product": (functools.partial(tn.mul, rmax=16), operator.mul),
    "cat": (lambda a, b: tn.cat([a, b, a], dim=1), lambda x, y: torch.cat([x, y, x], 1)),
    "dot": (lambda a, b: a.dot(b), lambda x, y: torch.vdot(x.flatten(), y.flatten())),
    "dot with dense": (lambda a, b: tn.dot(a.torch(), b), lambda x, y: (x.conj() * y).sum()),
    "dot of one mode": (
        lambda a, b: tn.dot(a, b, k=1),
        lambda x, y: torch.einsum("ijk,ilm->kjlm", x.conj(), y),
    ),
    "dot with a shorter": (
        lambda a, b: tn.dot(a, tn.sum(b, [1, 2])),
        lambda x, y: torch.einsum("ijk,ilm->jk", x.conj(), y),
    ),
    "hadamard_sum": (lambda a, b: tn.hadamard_sum([a, b, a]), lambda x, y: (x * y * x).sum()),
    "rounded hadamard_sum": (
        lambda a, b: tn.hadamard_sum([a, b, a], "svd"),
        lambda x, y: (x * y * x).sum(),
    ),
    "dist": (tn.dist, torch.dist),
    "relative_error": (
        lambda a, b: tn.relative_error(a.torch(), b),
        lambda x, y: (x - y).norm() / x.norm(),
    ),
    "rmse": (tn.rmse, lambda x, y: (x - y).abs().square().mean().sqrt()),
    "r_squared": (
        tn.r_squared,
        lambda x, y: 1 - (x - y).abs().square().mean() / x.var(correction=0),
    ),
    "convolve": (tn.convolve, convolved),
    "reduce": (
        lambda a, b: tn.reduce(iter([a, b, b]), tn.cat, dim=0),
        lambda x, y: torch.cat([x, y, y]),
    ),
    "divergence": (
        lambda a, b: tn.divergence([a, b, a]),
        lambda x, y: slope(x, 0) + slope(y, 1) + slope(x, 2),
    ),
    "curl": (
        lambda a, b: tn.curl([a, b, a]),
        lambda x, y: [
            slope(x, 1) - slope(y, 2),
            slope(x, 2) - slope(x, 0),
            slope(y, 0) - slope(x, 1),
        ],
    ),
}


@with_kinds(UNARY, KINDS)
def test_unary(name, kind):
    check(*UNARY[name], kind.make(*SHAPE))


ROUNDED_TWICE = ("rounded hadamard_sum", "reduce")


@with_kinds(BINARY, KINDS)
def test_binary(name, kind):
    for other in (kind.format, FORMATS[FORMATS.index(kind.format) - 1]):
        a, b = kind.make(*SHAPE), kind.make(*SHAPE, format=other)
        check(*BINARY[name], a, b, gradient_slack=1e4 if name in ROUNDED_TWICE else None)


def test_rounding_twice_does_not_amplify_noise_in_the_gradient():
    torch.manual_seed(1)  # The square of this tensor has a singular value of 4e-10.
    kind = Kind("tucker", False, torch.float64)
    a, b = kind.make(*SHAPE), kind.make(*SHAPE)
    check(*BINARY["rounded hadamard_sum"], a, b, gradient_slack=1e4)


@every
def test_through_cross(kind):
    a, b = kind.make(*SHAPE, positive=True), kind.make(*SHAPE, positive=True)
    loose = {"slack": 1 if kind.dtype == torch.float32 else 2e3, "gradient_slack": 1e4}
    check(lambda s, t: tn.sin(s) / t + s**t, lambda x, y: x.sin() / y + x**y, a, b, **loose)
    check(
        lambda s: tn.cumprod(-s, 1),
        lambda x: (-x).cumprod(1),
        kind.make(*SHAPE, positive=True),
        slack=10 * loose["slack"],
    )
    if not kind.dtype.is_complex:
        check(tn.minimum, torch.min, kind.make(*SHAPE))


@pytest.mark.parametrize(
    "name",
    [
        "abs",
        "acos",
        "asin",
        "cos",
        "cosh",
        "erf",
        "erfinv",
        "exp",
        "log",
        "log10",
        "log2",
        "reciprocal",
        "rsqrt",
        "sigmoid",
        "sin",
        "sinh",
        "sqrt",
        "tan",
        "tanh",
    ],
)
def test_each_elementwise_function(name):
    t = Kind("cp", False, torch.float64).make(6, 7, 8, 5, positive=True)
    check(getattr(tn, name), getattr(torch, name), t, slack=3e3, gradient_slack=1e5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")
@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_on_cuda(name):
    kind = Kind("blend", True, torch.float64, "cuda")
    check(*(UNARY | BINARY)[name], *(kind.make(*SHAPE) for _ in range(1 + (name in BINARY))))
