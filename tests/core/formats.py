"""The formats on which every operation is checked, and the one check that they all go through."""

from dataclasses import dataclass

import pytest
import torch

import tnlayers.core as tn
from tests.helpers import pairwise

DTYPES = [torch.float32, torch.float64, torch.complex128]


def ranks(name, modes):
    alternate = [2 if n % 2 == 0 else None for n in range(modes)]
    return {
        "tt": {"ranks_tt": 2},
        "cp": {"ranks_cp": 2},
        "tucker": {"ranks_tucker": 2},
        "tt-tucker": {"ranks_tt": 2, "ranks_tucker": alternate},
        "cp-tucker": {"ranks_cp": 2, "ranks_tucker": 2},
        "blend": {"ranks_tt": 2, "ranks_cp": alternate, "ranks_tucker": [None, *alternate][:modes]},
    }[name]


FORMATS = ["tt", "cp", "tucker", "tt-tucker", "cp-tucker", "blend"]
NETWORKS = ["ring", "tree", "crossed tree"]


@dataclass
class Kind:
    format: str
    batch: bool
    dtype: torch.dtype
    device: str = "cpu"

    def __str__(self):
        return f"{self.format}-{'batch' if self.batch else 'single'}-{str(self.dtype)[6:]}"

    def make(self, *shape, format=None, positive=False):
        if (format or self.format) in NETWORKS:
            return self._network(format or self.format, shape)
        t = (tn.rand if positive else tn.randn)(
            *[2] * self.batch,
            *shape,
            **ranks(format or self.format, len(shape)),
            batch=self.batch,
            dtype=self.dtype,
            device=self.device,
        )
        if positive:
            t.cores = [0.4 + 0.3 * core for core in t.cores]
            t.Us = [None if U is None else 0.4 + 0.3 * U for U in t.Us]
        return t

    def _network(self, format, shape):
        def draw(*sizes):
            return torch.randn(*[2] * self.batch, *sizes, dtype=self.dtype, device=self.device)

        if format == "ring":
            bonds = [2, 3, *[2] * (len(shape) - 1)]
            cores = [draw(bonds[n], size, bonds[n + 1]) for n, size in enumerate(shape)]
            return tn.TensorRing(cores, batch=bool(self.batch))
        tree = (
            ((2, (3, 0)), 1)
            if format != "tree"
            else (0, (1, 2))
            if len(shape) == 3
            else ((0, 1), (2, 3))
        )

        def below(node):
            if isinstance(node, int):
                return [draw(shape[node], 2)]
            return [*below(node[0]), *below(node[1]), draw(2, 2, 1 if node == tree else 2)]

        return tn.TreeTensor(below(tree), tree, batch=bool(self.batch))


KINDS = [
    Kind(name, batch, dtype) for name in FORMATS for batch in (False, True) for dtype in DTYPES
]


def with_kinds(names, kinds):
    """The test's cases: each operation in each format, batched and not, and in each dtype."""
    every = [(name, kind) for name in names for kind in kinds]
    cases = pairwise(every, lambda own: (own[0], own[1].format, own[1].batch, own[1].dtype))
    return pytest.mark.parametrize(("name", "kind"), cases, ids=str)


def nodes(t):
    return [node for node in (*t.cores, *getattr(t, "Us", ())) if node is not None]


def expand(t):
    """The dense array by plain einsum, with no code of the package."""
    if not isinstance(t, tn.Tensor):
        return _expand_network(t)
    result = None
    for core, U in zip(t.cores, t.Us, strict=True):
        core = core if t.batch else core[None]
        if core.dim() == 3:
            core = torch.einsum("bir,rs->bris", core, torch.eye(core.shape[2]).to(core))
        if U is not None:
            core = torch.einsum("bris,bIi->brIs", core, U if t.batch else U[None])
        result = core.sum(1) if result is None else torch.einsum("b...r,bris->b...is", result, core)
    return result.sum(-1) if t.batch else result.sum(-1)[0]


def modes_of(tree):
    return [tree] if isinstance(tree, int) else [*modes_of(tree[0]), *modes_of(tree[1])]


def _expand_network(t):
    modes, cores, operands = t.dim(), iter(t.cores), []
    if isinstance(t, tn.TensorRing):
        for n, core in enumerate(cores):
            operands += [core, [..., modes + n, n, modes + (n + 1) % modes]]
    else:

        def bond(node):
            below = [node] if isinstance(node, int) else [bond(child) for child in node]
            label = modes + len(operands) // 2
            operands.extend([next(cores), [..., *below, label]])
            return label

        bond(t.tree)
    return torch.einsum(*operands, [..., *range(modes)])


def dense(value):
    if isinstance(value, list | tuple):
        return torch.stack([dense(part) for part in value])
    return value if isinstance(value, torch.Tensor) else expand(value)


def close(got, expected, slack=1.0):
    tolerance = slack * (2e-4 if expected.dtype == torch.float32 else 1e-9)
    assert got.shape == expected.shape
    assert (got - expected).norm() <= tolerance * max(float(expected.detach().norm()), 1e-2)


def check(operation, truth, *ts, slack=1.0, gradient_slack=None):
    """`operation` on the tensors equals `truth` on each member's dense array, as do the gradients.

    It runs with `meta` as the default device, so that a forgotten `device=` fails.
    """

    def expected():
        arrays = [expand(t) for t in ts]
        if not ts[0].batch:
            return dense(truth(*arrays))
        members = [truth(*member) for member in zip(*arrays, strict=True)]
        return torch.stack([dense(m) for m in members], int(isinstance(members[0], list | tuple)))

    before = [node.clone() for t in ts for node in nodes(t)]
    with torch.device("meta"):
        got = operation(*ts)
    leaves = [node for t in ts for node in nodes(t)]
    assert all(map(torch.equal, before, leaves))
    got, wanted = dense(got), expected()
    assert (got.dtype, got.device) == (wanted.dtype, wanted.device)
    close(got, wanted, slack)

    if wanted.dtype != torch.float32 and gradient_slack != 0:
        for leaf in leaves:
            leaf.requires_grad_()
        with torch.device("meta"):
            got = operation(*ts)
        pull = torch.randn_like(wanted)
        gradients = [
            torch.cat(
                [g.flatten() for g in torch.autograd.grad(y, leaves, pull, materialize_grads=True)]
            )
            for y in (dense(got), expected())
        ]
        close(*gradients, gradient_slack or 100 * slack)
