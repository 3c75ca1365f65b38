"""The core's solver beside torchTT's, and its CP fit beside TensorLy's. `core.py` runs these."""

from __future__ import annotations

import functools
import time

import tensorly
import torch
from _timing import in_turns, markdown
from tensorly.decomposition import parafac

import tnlayers.core as tn

PROBLEMS, MISSED = 40, 1e-4


def laplacian(size: int, modes: int) -> tn.TTMatrix:
    """By finite differences on the unit cube, with zeros on its boundary."""
    one = torch.eye(size)
    line = (size + 1) ** 2 * (2 * one - one[1:, 1:].diag().diag(1) - one[1:, 1:].diag().diag(-1))
    core = torch.zeros(2, size, size, 2)
    core[0, ..., 0], core[0, ..., 1], core[1, ..., 1] = one, line, one
    return tn.TTMatrix([core[:1], *[core] * (modes - 2), core[..., 1:]])


def poisson() -> str:
    import torchtt

    matrix, b = laplacian(64, 10), tn.ones([64] * 10).tt()
    theirs = [torchtt.TT([core.clone() for core in own.cores]) for own in (matrix, b)]
    peer = functools.partial(torchtt.solvers.amen_solve, *theirs, eps=1e-6, verbose=False)
    runs = {
        "tnlayers": lambda: tn.solve(matrix, b, eps=1e-6),
        "torchTT": peer,
        'torchTT, `preconditioner="c"`': functools.partial(peer, preconditioner="c"),
    }
    rows = []
    for (name, run), seconds in zip(runs.items(), in_turns(list(runs.values()), 3), strict=True):
        x = tn.Tensor(run().cores)
        residual = float(tn.relative_error(b, matrix @ x))
        rows.append([name, f"{seconds:.2f} s", f"{residual:.1e}", str(int(x.ranks_tt.max()))])
    return markdown(["Poisson's equation, 64¹⁰ points", "Time", "Residual", "Rank"], rows)


def cp() -> str:
    """A fit of a Gaussian tensor misses if it keeps half of the noise, or an error of 1e-4."""
    fits = {
        "tnlayers": lambda x: tn.Tensor(x, ranks_cp=8).torch(),
        "TensorLy": lambda x: torch.from_numpy(tensorly.cp_to_tensor(parafac(x.numpy(), 8))),
    }
    rows = []
    for noise in (0.0, 0.1):
        missed, seconds = dict.fromkeys(fits, 0), dict.fromkeys(fits, 0.0)
        for seed in range(PROBLEMS):
            torch.manual_seed(seed)
            exact = tn.randn(30, 30, 30, ranks_cp=8).torch()
            data = exact + noise * exact.std() * torch.randn_like(exact)
            for name, fit in fits.items():
                start, result = time.perf_counter(), fit(data)
                seconds[name] += time.perf_counter() - start
                missed[name] += float(tn.relative_error(exact, result)) > max(MISSED, noise / 2)
        rows += [[own, f"{noise:.0%}", str(missed[own]), f"{seconds[own]:.2f} s"] for own in fits]
    return markdown(["CP of rank 8, 30³", "Noise", f"Missed, of {PROBLEMS}", "Time"], rows)
