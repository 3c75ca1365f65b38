"""Cross-approximation: a TT from a few of a function's values."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

from tnlayers.core._cross._index_sets import IndexSets, index_sets, replay
from tnlayers.core._cross._sampler import Sampler
from tnlayers.core._cross._validation import Validation
from tnlayers.core._fit import feasible_tt_ranks, require_backend
from tnlayers.core._kernels import (
    _checks,
    exact_to,
    gather_members,
    round_chain,
    tracks_gradient,
    untracked,
)
from tnlayers.core._tensor import Tensor

_FIRST_RANK = 6
_PATIENCE = 3  # half sweeps without progress, once the ranks can grow no more


def identity(x: torch.Tensor) -> torch.Tensor:
    return x


def cross(
    function: Callable[..., Any] = identity,
    domain: Any = None,
    tensors: Any = None,
    function_arg: str = "vectors",
    ranks_tt: Any = None,
    kickrank: int | None = None,
    rmax: int = 100,
    eps: float | None = None,
    max_iter: int = 25,
    val_size: int = 1000,
    verbose: bool = False,
    return_info: bool = False,
    record_samples: bool = False,
    *,
    device: _checks.Device = None,
    suppress_warnings: bool = False,
    detach_evaluations: bool = False,
    backend: str = "torch",
    seed: int = 0,
) -> Any:
    """A TT `Tensor` of a function on a grid, or of a function of other tensors, from few samples.

    >>> axis = torch.linspace(1, 2, 32, dtype=torch.float64)
    >>> t = cross(lambda *x: 1 / sum(x), domain=[axis] * 10)
    >>> round(float(t[(0,) * 10]), 4)
    0.1

    Args:
        function: takes one vector of P values for each axis or tensor, and returns P values.
        domain: a vector of coordinates, or a count, for each mode.
        tensors: instead of `domain`, tensors that broadcast. They may be batches.
        function_arg: with "matrix", `function` takes one (P, N) matrix instead.
        ranks_tt: fixed ranks. By default the ranks grow until `eps` is met, up to `rmax`.
        kickrank: by how much they grow after each sweep. By default they double.
        eps: the relative error to reach on `val_size` random entries and a few in the corners; by
            default 1e-6, or 1e-5 in single precision.
            A warning says if it was not reached.
        max_iter: the most sweeps, each there and back.
        return_info: also return a dict, which `cross_forward` takes.
        record_samples: put all samples in it, as "sample_positions" and "sample_values".
        detach_evaluations: keep no gradients, even if the function's values have them.
        backend: "torch", or "maxvolpy".
        seed: of the random choices. The global random state is left alone.
    """
    started = time.perf_counter()
    sampler = Sampler(function, domain, tensors, function_arg, device)
    sampler.record = [] if record_samples else None
    generator, sizes = torch.Generator().manual_seed(seed), sampler.sizes
    for value, name in ((rmax, "rmax"), (max_iter, "max_iter"), (val_size, "val_size")):
        _checks.count(value, name)
    if kickrank:
        _checks.count(kickrank, "kickrank")
    fixed = None if ranks_tt is None else _checks.counts(ranks_tt, len(sizes) - 1, "ranks_tt")
    skeleton = IndexSets(sampler, generator, require_backend(backend))
    validation = Validation(sampler, val_size, generator)
    truth = validation.truth
    keeps_gradient = tracks_gradient(truth) and not detach_evaluations
    if _checks.tolerance(eps, "eps") is None:
        eps = 1e-6 if truth.real.dtype == torch.float64 else 1e-5
    assert eps is not None

    def ranks_at(step: int) -> tuple[int, ...]:
        rank = (
            _FIRST_RANK * 2 ** min(step, 30)
            if kickrank is None
            else 1 + kickrank * ((step + 1) // 2)
        )
        return feasible_tt_ranks(sizes, fixed or [min(rank, rmax)] * (len(sizes) - 1))

    with untracked():
        finished, history = _iterate(
            skeleton, ranks_at, 2 * max_iter, validation, eps, keeps_gradient
        )
        worst = max(error for *_, error in finished)
        parts = []
        for state, cores, error in finished:
            if fixed is None and not keeps_gradient and error <= eps:
                # The ranks overshoot as they grow. They are trimmed if eps still holds then.
                trimmed = round_chain(cores, [None] * (len(sizes) - 1), eps / 20)
                cores = (
                    trimmed
                    if max(validation.errors(trimmed, state["members"])[0]) <= eps
                    else cores
                )
            parts.append((state["members"], cores))
    states = [state for state, *_ in finished]
    result = (
        _replayed(sampler, states)
        if keeps_gradient
        else Tensor._of(gather_members(parts), None, sampler.batch)
    )
    if worst > eps and not suppress_warnings:
        advice = "raise ranks_tt" if fixed else "raise rmax or max_iter, or loosen eps"
        warnings.warn(
            f"cross stopped at a relative error of {worst:.3g}, above eps={eps:g}, with ranks "
            f"up to {int(result.ranks_tt.max())}; {advice}",
            stacklevel=2,
        )
    if keeps_gradient and worst <= eps and not suppress_warnings:
        error = validation.gradient_error(result._absorbed(), sampler)
        if error > min(max(30 * eps**0.5, 0.02), 0.2):
            warnings.warn(
                f"the gradient of this cross has a relative error of about {error:.2g}: it needs "
                "higher ranks than the values have here. Move off this point, as by a little noise",
                stacklevel=2,
            )
    if validation.is_blind and not suppress_warnings:
        warnings.warn(
            "cross saw one value at all of its validation points, and may have missed a feature "
            "that is confined to a small part of the grid; raise val_size",
            stacklevel=2,
        )
    if not return_info:
        return result
    info = {"val_eps": worst, "val_epss": history, "Rs": result.ranks_tt, **sampler.spent}
    info |= {
        "total_time": time.perf_counter() - started,
        "_sweeps": states,
        "_shape": tuple(result.shape),
    }
    if not sampler.batch:
        info["lsets"], info["rsets"] = (
            [s[0] for s in sets] for sets in index_sets(sampler, states[0])
        )
    if sampler.record is not None:
        info["sample_positions"], info["sample_values"] = map(
            torch.cat, zip(*sampler.record, strict=True)
        )
    return result, info


def _iterate(
    skeleton: IndexSets,
    ranks_at: Callable[[int], tuple[int, ...]],
    steps: int,
    validation: Validation,
    eps: float,
    twice: bool,
) -> tuple[list[tuple[dict[str, Any], list[torch.Tensor], float]], list[float]]:
    """Sweep until each member is done. Gives their states, cores and errors, and the history."""
    best: dict[int, tuple[dict[str, Any], list[torch.Tensor], float]] = {}
    stalled = dict.fromkeys(skeleton.near.members, 0)
    finished, history = [], []
    wanted = validation.peaks()
    for step in range(steps):
        skeleton.grow(ranks_at(step), wanted)
        cores, members = skeleton.sweep(), skeleton.near.members
        errors, wanted = validation.errors(cores, members)
        history.append(max(errors))
        good = [k for k, error in enumerate(errors) if error <= eps]
        if twice:
            # A gradient needs higher ranks than the values do, so it takes one more sweep.
            good = [k for k in good if members[k] in best and best[members[k]][2] <= eps]
        if good:
            own = cores if len(good) == len(members) else [core[good] for core in cores]
            finished.append((skeleton.state(good), own, max(errors[k] for k in good)))
        going = []
        is_capped = ranks_at(step) == ranks_at(step + 2)
        for k, (member, error) in enumerate(zip(members, errors, strict=True)):
            if k in good:
                continue
            lowest = best[member][2] if member in best else math.inf
            stalled[member] = stalled[member] + 1 if is_capped and not error < 0.9 * lowest else 0
            if error <= max(lowest, eps):
                best[member] = skeleton.state([k]), [core[k : k + 1] for core in cores], error
            if stalled[member] < _PATIENCE and step + 1 < steps:
                going.append(k)
            else:
                finished.append(best[member])
        if not going:
            break
        skeleton.turn()
        wanted = wanted[going]
        if len(going) < len(members):
            skeleton.keep(going)
    return finished, history


def _replayed(sampler: Sampler, states: list[dict[str, Any]]) -> Tensor:
    parts = [(state["members"], replay(sampler, state)) for state in states]
    cores = gather_members(parts)
    ranks = tuple(core.shape[3] for core in cores[:-1])
    if ranks != feasible_tt_ranks(sampler.sizes, [rank + 1 for rank in ranks]):
        # Below full ranks, the samples that settle a gradient say too little of its change.
        cores[0] = exact_to(1, cores[0], cores, "cross")
    return Tensor._of(cores, None, sampler.batch)


def cross_forward(
    info: dict[str, Any],
    function: Callable[..., Any] = identity,
    domain: Any = None,
    tensors: Any = None,
    function_arg: str = "vectors",
    return_info: bool = False,
) -> Any:
    """`cross` again on the samples that it chose, differentiably and with no search.

    `info` comes from `cross(..., return_info=True)`. The function and its inputs may have changed,
    but the error is not measured: call `cross` again when they have moved far.
    """
    if not isinstance(info, dict) or "_sweeps" not in info:
        raise ValueError("info must be the dict that cross(..., return_info=True) returned")
    sampler = Sampler(function, domain, tensors, function_arg, None)
    shape = (*[len(sampler.members)] * sampler.batch, *sampler.sizes)
    if shape != info["_shape"]:
        raise ValueError(
            f"info is from a cross of shape {info['_shape']}, and this one has {shape}"
        )
    result = _replayed(sampler, info["_sweeps"])
    return (result, info | sampler.spent) if return_info else result
