"""Rings, sparse data and Riemannian completion, for `core.py`."""

from __future__ import annotations

import functools
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import torch
from _timing import in_turns, markdown, peak_gigabytes

import tnlayers.core as tn
from tnlayers.core._fit._search import first_true

# The peers import numba, which would take this folder's coverage.py for the package of that name.
sys.modules["coverage"] = None

HEADER = ["Case", "Error", "tnlayers", "TensorLy", "× TensorLy", "tnlayers, stopping by itself"]
_EQUAL = 1.01  # An error within 1% of the converged one counts as equal.


def _race(label: str, ours: Callable, peers: list[Callable], error: Callable, most: int) -> list:
    """Each solver with the fewest sweeps that reach one error, and the peer's fastest setting."""
    goal, entrants = _EQUAL * error(ours()), []
    for solver in (ours, *peers):
        sweeps = first_true(lambda k, solver=solver: error(solver(k)) <= goal, most)
        entrants.append((functools.partial(solver, sweeps or most), sweeps is not None))
    alone, own, *times = in_turns([ours, *(run for run, _ in entrants)], 3, burst=0.4)
    best = min(range(len(times)), key=lambda k: (not entrants[k + 1][1], times[k]))
    short = "" if entrants[best + 1][1] else f", still at {error(entrants[best + 1][0]()):.3g}"
    cells = [f"{own:.3g} s", f"{times[best]:.3g} s{short}", f"{times[best] / own:.1f}"]
    return [label, f"{goal:.3g}", *cells, f"{alone:.3g} s"]


def tr_als() -> str:
    from tensorly.decomposition import tensor_ring_als

    rows = []
    for size, modes, rank in ((20, 4, 4), (30, 4, 5), (20, 5, 4)):
        torch.manual_seed(0)
        data = tn.TensorRing([torch.randn(rank, size, rank) for _ in range(modes)]).torch()
        data += 0.01 * data.std() * torch.randn_like(data)

        def peer(
            sweeps: int, solver: str, data: torch.Tensor = data, rank: int = rank
        ) -> tn.TensorRing:
            options = {"ls_solve": solver, "n_iter_max": sweeps, "tol": 0, "random_state": 0}
            return tn.TensorRing(list(tensor_ring_als(data.numpy(), rank, **options)))

        rows.append(
            _race(
                f"TR-ALS, `[{size}] * {modes}`, rank {rank}, 1% noise",
                lambda sweeps=200, data=data, rank=rank: tn.TensorRing(data, rank, max_iter=sweeps),
                [
                    functools.partial(peer, solver=solver)
                    for solver in ("normal_eq", "lstsq")[: 1 + (data.numel() < 10**6 / 2)]
                ],
                lambda t, data=data: float(tn.relative_error(data, t)),
                most=64,
            )
        )
    return markdown(HEADER, rows)


def blocky(size: int, count: int, rank: int) -> torch.Tensor:
    """About `count` non-zeros: `rank` terms on random supports, and a tenth more as noise."""
    side, indices, values = int((0.9 * count / rank) ** (1 / 3)), [], []
    for _ in range(rank):
        indices.append(torch.cartesian_prod(*(torch.randperm(size)[:side] for _ in range(3))).T)
        values.append(torch.cartesian_prod(*(torch.rand(side) + 0.5 for _ in range(3))).prod(1))
    extra = count - rank * side**3
    indices.append(torch.randint(size, (3, extra)))
    values.append(0.3 * torch.randn(extra))
    entries = torch.cat(indices, 1), torch.cat(values)
    return torch.sparse_coo_tensor(*entries, [size] * 3, check_invariants=True)


def sparse_cp() -> str:
    import sparse
    from tensorly.contrib.sparse.decomposition import parafac

    torch.manual_seed(0)
    data = blocky(100, 5_000, 4).coalesce()
    array = sparse.COO(data.indices().numpy(), data.values().numpy(), shape=tuple(data.shape))

    def peer(sweeps: int) -> tn.Tensor:
        weights, factors = parafac(array, 4, sweeps, init="random", tol=0, random_state=0)
        weights, *factors = (sparse.asnumpy(sparse.as_coo(x)) for x in (weights, *factors))
        return tn.Tensor([factors[0] * weights, *factors[1:]])

    row = _race(
        "Sparse CP, `[100] * 3`, 5,000 non-zeros, rank 4",
        lambda sweeps=500: tn.Tensor(data, ranks_cp=4, max_iter=sweeps),
        [peer],
        lambda t: float(tn.relative_error(data, t)),
        most=8,
    )
    return markdown(HEADER, [row])


def _large_sparse_cp(count: int) -> list[str]:
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    data = blocky(100_000, count, 16)
    start = time.perf_counter()
    t = tn.Tensor(data, ranks_cp=16)
    seconds, memory = time.perf_counter() - start, peak_gigabytes()
    return [
        f"{count:,}",
        f"{seconds:.1f} s",
        f"{memory:.2f} GB",
        f"{tn.relative_error(data, t):.3f}",
    ]


def sparse_scaling() -> str:
    rows = []
    for count in (10**6, 10**7):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(_large_sparse_cp, count).result())
    return markdown(["Non-zeros", "Time", "Peak memory of the process", "Error"], rows)


def _complete(truth: tn.Tensor, start: tn.Tensor) -> list[str]:
    freedom = truth.numcoef() - int(truth.ranks_tt[1:-1].square().sum())
    known, unseen = torch.randint(20, (30 * freedom, 6)), torch.randint(20, (10_000, 6))
    values, held = truth[known].torch(), truth[unseen].torch()

    def misfit(x: tn.Tensor) -> torch.Tensor:
        return (x[known].torch() - values).square().mean()

    began = time.perf_counter()
    found, _ = tn.riemannian.minimize(misfit, start, max_iter=150, tol=1e-7, return_info=True)
    cells = [
        f"{time.perf_counter() - began:.2f} s",
        f"{tn.relative_error(held, found[unseen]):.1e}",
    ]

    # Adam gets the best of several learning rates, and its checks of the error are not timed.
    outcomes = []
    for rate in (0.1, 0.03, 0.01):
        x = tn.Tensor([core.clone() for core in start.cores], requires_grad=True)
        optimizer, seconds, error = torch.optim.Adam(x.cores, rate), 0.0, 1.0
        while seconds < 5 and error > 1e-3:
            began = time.perf_counter()
            for _ in range(10):
                optimizer.zero_grad()
                misfit(x).backward()
                optimizer.step()
            seconds += time.perf_counter() - began
            with torch.no_grad():
                error = float(tn.relative_error(held, x[unseen]))
        outcomes.append((max(error, 1e-3), seconds, error))
    _, seconds, error = min(outcomes)
    return [*cells, f"{seconds:.2f} s", f"{error:.1e}"]


def completion() -> str:
    torch.manual_seed(0)
    uniform, normal = (functools.partial(f, [20] * 6, ranks_tt=4) for f in (tn.rand, tn.randn))
    truth = normal()
    near = tn.Tensor([core + 0.5 * torch.randn_like(core) for core in truth.cores])
    rows = [
        ["uniform", "random", *_complete(uniform(), uniform())],
        ["normal", "the true cores, with 50% noise", *_complete(truth, near)],
        ["normal", "random", *_complete(truth, normal())],
    ]
    return markdown(["True cores", "Start", "`minimize`", "Error", "Adam", "Error"], rows)
