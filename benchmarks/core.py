"""The tensor core beside tntorch, teneva and TensorLy.

    pip install tntorch teneva sparse torchtt
    python benchmarks/core.py [--only sum round cross scaling tr-als sparse-cp completion ...]

Prints the tables of docs/benchmarks.md. Everything is float64, at TT rank 20 with 8 modes (4
for TT-SVD). Each library gets the same numbers, and they take turns within one run.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import _more_formats
import _solvers
import numpy as np
import teneva
import tensorly
import tntorch
import torch
from _timing import hardware, in_turns, markdown, peak_megabytes
from tensorly.decomposition import tensor_train

import tnlayers.core as tn

RANK, MODES, SIZES = 20, 8, (15, 45)
BATCH_BYTES = 1.5e9


@dataclass
class Case:
    """`ours` takes `inputs`, which are batches; the peers are given their first members."""

    inputs: list
    ours: Callable
    peers: dict[str, Callable]
    error: Callable | None = None  # of a result, as a `tn.Tensor`
    member_bytes: float = 0


def random(size: int, modes: int = MODES, batch: int = 32) -> tn.Tensor:
    return tn.rand(batch, *[size] * modes, ranks_tt=RANK, batch=True)


def for_tntorch(t: tn.Tensor) -> tntorch.Tensor:
    return tntorch.Tensor([core.clone() for core in t.cores])


def for_teneva(t: tn.Tensor) -> list[np.ndarray]:
    return [core.numpy().copy() for core in t.cores]


def as_ours(result: object) -> tn.Tensor:
    return tn.Tensor(
        [torch.as_tensor(core) for core in getattr(result, "cores", None) or list(result)]
    )


def pair(size: int) -> tuple:
    a, b = random(size), random(size)
    return [a, b], [for_tntorch(t[0]) for t in (a, b)], [for_teneva(t[0]) for t in (a, b)]


def case_sum(size: int) -> Case:
    inputs, (x, y), (p, q) = pair(size)
    return Case(inputs, tn.add, {"tntorch": lambda: x + y, "teneva": lambda: teneva.add(p, q)})


def case_product(size: int) -> Case:
    inputs, (x, y), (p, q) = pair(size)
    peers = {"tntorch": lambda: x * y, "teneva": lambda: teneva.mul(p, q)}
    return Case(inputs, tn.mul, peers, member_bytes=8 * 6 * size * RANK**4)


def case_norm(size: int) -> Case:
    t = random(size)
    x, p = for_tntorch(t[0]), for_teneva(t[0])
    return Case([t], tn.norm, {"tntorch": x.norm, "teneva": lambda: teneva.norm(p)})


def case_mul(size: int) -> Case:
    inputs, (x, y), _ = pair(size)
    exact = inputs[0][0] * inputs[1][0]
    return Case(
        inputs,
        lambda a, b: tn.mul(a, b, rmax=RANK),
        {"tntorch": lambda: tntorch.round_tt(x * y, rmax=RANK)},
        lambda t: tn.relative_error(exact, t),
    )


def case_round(size: int, twice: bool = False) -> Case:
    """From rank 40 to 20: a sum of two tensors, or with `twice` one added to itself."""
    t = random(size)
    t = t + (t if twice else random(size))
    x, p = for_tntorch(t[0]), for_teneva(t[0])
    peers = {
        "tntorch": lambda: tntorch.round_tt(x, rmax=RANK),
        "teneva": lambda: teneva.truncate(p, 1e-14, RANK),
    }
    return Case(
        [t], lambda t: tn.round_tt(t, rmax=RANK), peers, lambda r: tn.relative_error(t[0], r)
    )


def case_tt_svd(size: int) -> Case:
    data = random(size, 4).torch()
    for member in data:
        member += 1e-3 * member.square().mean().sqrt() * torch.randn_like(member)
    x, array = data[0], data[0].numpy()
    peers = {
        "tntorch": lambda: tntorch.Tensor(x, ranks_tt=RANK),
        "teneva": lambda: teneva.svd(array, 1e-14, RANK),
        "TensorLy": lambda: tensor_train(
            tensorly.tensor(array), [1, min(size, RANK), RANK, min(size, RANK), 1]
        ),
    }
    return Case(
        [data],
        lambda d: tn.Tensor(d, ranks_tt=RANK, batch=d.dim() == 5),
        peers,
        lambda t: tn.relative_error(x, t),
    )


def teneva_cross(function: Callable, size: int, eps: float) -> list[np.ndarray]:
    """teneva's cross with the same stopping rule: the error on 1,000 random entries."""
    points = np.random.default_rng(0).integers(size, size=(1000, MODES))
    start = teneva.rand([size] * MODES, 2, seed=0)
    return teneva.cross(
        function,
        start,
        nswp=50,
        dr_min=3,
        dr_max=5,
        I_vld=points,
        y_vld=function(points),
        e_vld=eps,
    )


def case_cross(size: int) -> Case:
    """Recover a rank-20 tensor from its entries."""
    t = tn.randn(32, *[size] * MODES, ranks_tt=RANK, batch=True)
    x, p = for_tntorch(t[0]), for_teneva(t[0])
    peers = {
        "tntorch": lambda: tntorch.cross(lambda v: v, tensors=[x], eps=1e-6, verbose=False),
        "teneva": lambda: teneva_cross(lambda points: teneva.get_many(p, points), size, 1e-6),
    }
    return Case(
        [t], lambda t: tn.cross(tensors=t, eps=1e-6), peers, lambda r: tn.relative_error(t[0], r)
    )


def case_cross_function(size: int) -> Case:
    """A smooth function on a grid, scored on other random entries than any library stopped on."""
    axis, eps = torch.linspace(0, 1, size), 1e-8
    points = torch.randint(size, (20_000, MODES))

    def function(X):
        return 1 / (1 + (X * X).sum(1)) ** 0.5

    options = {"domain": [axis] * MODES, "function_arg": "matrix"}
    peers = {
        "tntorch": lambda: tntorch.cross(function, eps=eps, verbose=False, **options),
        "teneva": lambda: teneva_cross(lambda index: function(axis.numpy()[index]), size, eps),
    }
    truth = function(axis[points])
    # The peers overshoot their eps, so ours is set to reach an error no larger than theirs.
    return Case(
        [],
        lambda: tn.cross(function, eps=1e-13, **options),
        peers,
        lambda t: tn.relative_error(truth, t[points]),
    )


CASES = {
    "sum": case_sum,
    "product": case_product,
    "norm": case_norm,
    "mul": case_mul,
    "round": case_round,
    "round-lossless": lambda size: case_round(size, twice=True),
    "tt-svd": case_tt_svd,
    "cross": case_cross,
    "cross-function": case_cross_function,
}
PEERS = ("tntorch", "teneva", "TensorLy")


def measure(name: str, size: int) -> list[str]:
    torch.manual_seed(0)
    case = CASES[name](size)
    first = [x[0] for x in case.inputs]
    runs = {"tnlayers": lambda: case.ours(*first), **case.peers}
    with contextlib.redirect_stdout(io.StringIO()):
        # NumPy's and torch's thread pools disturb each other, so each peer is timed with us alone.
        times = {
            peer: in_turns([runs["tnlayers"], run], 3, 1.0, burst=0.1)
            for peer, run in case.peers.items()
        }
        errors = (
            {key: float(case.error(as_ours(run()))) for key, run in runs.items()}
            if case.error
            else {}
        )
    cells = [name, str(size), f"{1000 * times['tntorch'][0]:.3g} ms"]
    cells += [f"{times[peer][1] / times[peer][0]:.1f}" if peer in times else "" for peer in PEERS]
    cells.append(" / ".join(f"{error:.3g}" for error in errors.values()))
    if not case.inputs:
        return [*cells, ""]
    count = int(min(32, BATCH_BYTES // max(case.member_bytes, 1)))
    batch, members = (
        [x[:count] for x in case.inputs],
        [[x[k] for x in case.inputs] for k in range(count)],
    )
    together, apart = in_turns(
        [lambda: case.ours(*batch), lambda: [case.ours(*m) for m in members]], 3, 1.0
    )
    return [*cells, f"{apart / together:.2f}" + (f" (of {count})" if count < 32 else "")]


def scaling() -> str:
    operations = {
        "sum": tn.add,
        "product": tn.mul,
        "mul": lambda a, b: tn.mul(a, b, rmax=RANK),
        "round": lambda a, b: tn.round_tt(a + b, rmax=RANK),
        "cross": lambda a, b: tn.cross(
            tensors=a, ranks_tt=RANK, max_iter=1, suppress_warnings=True
        ),
    }
    rows, lengths = [], (8, 20, 40, 80)
    for name, operation in operations.items():
        inputs = [[random(15, modes, 1)[0] for _ in range(2)] for modes in lengths]
        calls = [lambda ts=ts, operation=operation: operation(*ts) for ts in inputs]
        times = in_turns(calls, 3, 1.0, burst=0.05)
        rows.append(
            [
                name,
                *(
                    f"{1000 * t:.3g} ms, {peak_megabytes(c):.1f} MB"
                    for t, c in zip(times, calls, strict=True)
                ),
            ]
        )
    return markdown(["Operation", *(f"{modes} modes" for modes in lengths)], rows)


TABLES = {
    "scaling": scaling,
    "solve": _solvers.poisson,
    "cp": _solvers.cp,
    "tr-als": _more_formats.tr_als,
    "sparse-cp": _more_formats.sparse_cp,
    "sparse-scaling": _more_formats.sparse_scaling,
    "completion": _more_formats.completion,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=[*CASES, *TABLES], default=[*CASES, *TABLES])
    chosen = parser.parse_args().only
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", module="tntorch|teneva|torch")
    print(f"Measured on: {hardware()}\n")
    header = ["Operation", "Size", "tnlayers", *(f"× {peer}" for peer in PEERS)]
    if any(name in CASES for name in chosen):
        print(markdown([*header, "Errors, in that order", "Batch × loop"], []))
    for name in (name for name in chosen if name in CASES):
        for size in SIZES:
            print(f"| {' | '.join(measure(name, size))} |", flush=True)
    for name in (name for name in chosen if name in TABLES):
        print(f"\n{TABLES[name]()}", flush=True)


if __name__ == "__main__":
    main()
