"""Tensor rings, as lists of cores (B, r, i, s): TR-SVD, TR-ALS and rounding."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import torch

from tnlayers.core._kernels import (
    _lapack,
    _sweeps,
    add_diagonal,
    exact_cores,
    eye,
    gather_members,
    gaussian,
    leading_subspace,
    mean_diagonal,
    merge_modes,
    norm,
    rescaled,
    split,
    tiny,
)

Cores = list[torch.Tensor]
# For each core in turn, the data contracted with the conjugates of the others as they then are.
Targets = Callable[[Cores], Iterator[torch.Tensor]]

_REGAUGE_EVERY = 5
_RIDGE = 0.03
_POLISH = 20
_SMALL, _STARTS, _TRIAL = 30_000, 8, 40


def contract(cores: Cores) -> torch.Tensor:
    """The dense array (B, i1, …, iN)."""
    shape = [core.shape[2] for core in cores]
    if len(cores) == 1:
        return cores[0].diagonal(dim1=1, dim2=3).sum(-1)
    cut = _middle(shape)
    left, right = merge_modes(cores[:cut]), merge_modes(cores[cut:])
    return torch.einsum("bris,bsjr->bij", left, right).reshape(len(left), *shape)


def _middle(shape: Sequence[int]) -> int:
    return min(range(1, len(shape)), key=lambda n: math.prod(shape[:n]) + math.prod(shape[n:]))


def opened(cores: Cores) -> Cores:
    """TT cores for the same tensor: each bond carries the closing one beside its own."""
    if len(cores) == 1:
        return [contract(cores)[:, None, :, None]]
    unit = eye(cores[0].shape[1], cores[0])
    middle = [
        torch.einsum("pq,bris->bpriqs", unit, c).flatten(4).flatten(1, 2) for c in cores[1:-1]
    ]
    first, last = cores[0].transpose(1, 2).flatten(2), cores[-1].movedim(3, 1).flatten(1, 2)
    return [first[:, None], *middle, last[..., None]]


def _transfer(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    # → (B, r·r', s·s'), summed over the mode
    (batch, r, _, s), (_, p, _, q) = a.shape, b.shape
    pairs = a.transpose(1, 2).flatten(2).mH @ b.transpose(1, 2).flatten(2)
    return pairs.view(batch, r, s, p, q).transpose(2, 3).reshape(batch, r * p, s * q)


def inner(a: Cores, b: Cores) -> tuple[torch.Tensor, torch.Tensor]:
    """The inner product, as a value and the logarithm of its scale."""
    state, logs = eye(a[0].shape[1] * b[0].shape[1], a[0]), []
    for x, y in zip(a, b, strict=True):
        state, log_scale = rescaled(state @ _transfer(x, y))
        logs.append(log_scale)
    return state.diagonal(dim1=1, dim2=2).sum(1), torch.stack(logs).sum(0)


def _surroundings(cores: Cores, others: Cores) -> Iterator[torch.Tensor]:
    """For each core, the product of all other transfers: (B, s·s', r·r').

    The caller may replace core `n` before it asks for the next.
    """
    before = eye(cores[0].shape[1] * others[0].shape[1], cores[0])
    after = [before]
    for pair in zip(cores[:0:-1], others[:0:-1], strict=True):
        after.append(_transfer(*pair) @ after[-1])
    for n, rest in enumerate(reversed(after)):
        yield (rest @ before).expand(len(cores[0]), -1, -1)
        if n + 1 < len(cores):
            before = before @ _transfer(cores[n], others[n])


def _dense_targets(data: torch.Tensor, cores: Cores) -> Iterator[torch.Tensor]:
    """Only two products a sweep touch the whole array: one for each half of the ring."""
    cut, modes = _middle(data.shape[1:]), range(len(cores))
    matrix = data.flatten(cut + 1).flatten(1, cut)
    for own, far, view in (
        (modes[:cut], modes[cut:], matrix),
        (modes[cut:], modes[:cut], matrix.mT),
    ):
        other = merge_modes([cores[n] for n in far]).conj()  # (B, s, j, r)
        partial = (view @ other.permute(0, 2, 3, 1).flatten(2)).unflatten(2, (other.shape[3], -1))
        state = partial.transpose(1, 2)  # (B, r, entries of this half, s)
        for n in own:
            size = cores[n].shape[2]
            if n == own[-1]:
                yield state
                break
            state = state.unflatten(2, (size, -1))
            rest = merge_modes(cores[n + 1 : own[-1] + 1]).conj()
            yield torch.einsum("brijs,bqjs->briq", state, rest)
            state = torch.einsum("brijs,briq->bqjs", state, cores[n].conj())


def _ring_targets(source: Cores, cores: Cores) -> Iterator[torch.Tensor]:
    for n, around in enumerate(_surroundings(cores, source)):
        (_, r, _, s), (_, p, _, q) = cores[n].shape, source[n].shape
        yield torch.einsum("bsqrp,bpiq->bris", around.reshape(-1, s, q, r, p), source[n])


def _sweep(targets: Targets, cores: Cores, error: torch.Tensor) -> tuple[Cores, torch.Tensor]:
    """Solve for each core in turn. The data has unit norm, and `error` is the squared one."""
    cores = list(cores)
    damping = (_RIDGE * error + 4 * torch.finfo(error.dtype).eps)[:, None, None]
    steps = zip(_surroundings(cores, cores), targets(cores), strict=True)
    for n, (around, target) in enumerate(steps):
        batch, r, size, s = cores[n].shape
        gram = around.reshape(batch, s, s, r, r).permute(0, 3, 1, 4, 2).reshape(batch, r * s, -1)
        target, old = (x.transpose(2, 3).reshape(batch, r * s, size) for x in (target, cores[n]))
        # A pull towards the core as it was keeps the system regular, and moves no minimum.
        pull = damping * mean_diagonal(gram) + tiny(gram) ** 0.5
        solved = _lapack.solve_ex(add_diagonal(gram, pull), target + pull * old).result
        cores[n] = solved.reshape(batch, r, s, size).transpose(2, 3)
    with torch.no_grad():
        gain = (solved.conj() * (2 * target - gram @ solved)).real.sum((1, 2))
    return cores, (1 - gain).clamp(0, 1)


def _regauged(cores: Cores) -> Cores:
    """The same ring with all cores but the last orthogonal, where their ranks allow it."""
    cores = list(cores)
    for n, core in enumerate(cores[:-1]):
        if core.shape[1] * core.shape[2] >= core.shape[3]:
            basis, rest = split(cores[n].flatten(1, 2))
            cores[n] = basis.unflatten(1, core.shape[1:3])
            cores[n + 1] = torch.einsum("bqr,bris->bqis", rest, cores[n + 1])
    return cores


def _either(flags: torch.Tensor, a: Cores, b: Cores) -> Cores:
    return [torch.where(flags[:, None, None, None], x, y) for x, y in zip(a, b, strict=True)]


def _als(
    targets: Targets,
    residual: Callable[[Cores], torch.Tensor],
    cores: Cores,
    max_iter: int,
    tol: float,
) -> Cores:
    """TR-ALS on data of unit norm. A member stops once a sweep gains less than `tol` of it."""
    error = cores[0].real.new_ones(len(cores[0]))
    checked, running = torch.full_like(error, math.inf), torch.ones_like(error, dtype=torch.bool)
    for step in range(1, max_iter + 1):
        start = cores if step % _REGAUGE_EVERY else _regauged(cores)
        updated, error = _sweep(targets, start, error)
        cores = updated if len(error) == 1 else _either(running, updated, cores)
        with torch.no_grad():
            # The sweep's own estimate cancels to noise long before an exact fit has converged.
            is_blurred = error * tol < 100 * torch.finfo(error.dtype).eps
            latest = error.sqrt()
            latest = (
                torch.where(is_blurred, residual(cores), latest) if is_blurred.any() else latest
            )
        running, checked = running & (latest < checked * (1 - tol)), latest
        if not bool(running.any()):
            break
    return cores


def tr_svd(
    data: torch.Tensor, closing: int, ranks: Sequence[int | None], eps: float | None
) -> Cores:
    """TR-SVD (Zhao et al., 2016) with at most this closing rank, and these after each core."""
    batch, shape = len(data), data.shape[1:]
    delta = None if eps is None else norm(data) * eps / math.sqrt(len(ranks))
    matrix, closing = data.flatten(2), min(closing, shape[0])
    basis = leading_subspace(matrix, ranks[0] and closing * ranks[0], delta)
    closing = min(closing, basis.shape[2])
    basis = torch.nn.functional.pad(basis, (0, -basis.shape[2] % closing))
    cores = [basis.unflatten(2, (-1, closing)).permute(0, 3, 1, 2)]
    rest = (basis.mH @ matrix).unflatten(1, (-1, closing)).transpose(2, 3)
    for size, rmax in zip(shape[1:-1], ranks[1:], strict=True):
        matrix = rest.reshape(batch, rest.shape[1] * size, -1)
        basis = leading_subspace(matrix, rmax, delta)
        cores.append(basis.unflatten(1, (-1, size)))
        rest = basis.mH @ matrix
    return [*cores, rest.reshape(batch, -1, shape[-1], closing)]


def padded(cores: Cores, ranks: Sequence[int]) -> Cores:
    """The same ring at exactly these ranks, which are no lower than its own."""
    return [
        torch.nn.functional.pad(core, (0, s - core.shape[3], 0, 0, 0, r - core.shape[1]))
        for core, r, s in zip(cores, ranks, [*ranks[1:], ranks[0]], strict=True)
    ]


def _residual(data: torch.Tensor, cores: Cores) -> torch.Tensor:
    return norm(contract(cores) - data).detach().nan_to_num(math.inf)


def _from_noise(data: torch.Tensor, ranks: Sequence[int], max_iter: int, tol: float) -> Cores:
    """TR-ALS from random cores. From TR-SVD, whose first split is arbitrary, it does worse."""

    def als(data: torch.Tensor, cores: Cores, sweeps: int) -> Cores:
        targets = functools.partial(_dense_targets, data)
        return _als(targets, functools.partial(_residual, data), cores, sweeps, tol)

    # Small rings have the most local minima, and several starts cost them little more than one.
    starts = _STARTS if data[0].numel() <= _SMALL and max_iter > 2 * _TRIAL else 1
    generator, cores = torch.Generator().manual_seed(0), []
    for r, size, s in zip(ranks, data.shape[1:], [*ranks[1:], ranks[0]], strict=True):
        noise = gaussian((starts, r, size, s), data, generator) / math.sqrt(r * size)
        cores.append(noise.repeat(len(data), 1, 1, 1))
    if starts == 1:
        return als(data, cores, max_iter)
    repeated = data.repeat_interleave(starts, 0)
    cores = als(repeated, cores, _TRIAL)
    best = _residual(repeated, cores).reshape(-1, starts).argmin(1)
    best = best + starts * torch.arange(len(data), device=data.device)
    return als(data, [core[best] for core in cores], max_iter - _TRIAL)


def _fitted(data: torch.Tensor, ranks: Sequence[int], max_iter: int, tol: float) -> Cores:
    """Cores of exactly these ranks, by TR-ALS, or by TR-SVD where that does better."""
    scale = norm(data).detach().clamp_min(tiny(data))
    data = data / scale.reshape(-1, *[1] * (data.dim() - 1))
    # TR-SVD splits its first cut arbitrarily. It is tried where that cannot matter, or it is cheap.
    is_cut_harmless = min(ranks[:2]) == 1 or ranks[1] >= data.shape[1]
    if max_iter and data[0].numel() > _SMALL and not is_cut_harmless:
        return _sweeps.spread(_from_noise(data, ranks, max_iter, tol), scale.log())
    cores = padded(tr_svd(data, ranks[0], ranks[1:], None), ranks)
    error = _residual(data, cores)
    # At ranks that hold the data exactly, ALS has nothing to gain, and its systems are huge.
    is_exact = error <= 20 * torch.finfo(error.dtype).eps
    if max_iter and not bool(is_exact.all()):
        iterated = _from_noise(data, ranks, max_iter, tol)
        cores = _either(is_exact | (error <= _residual(data, iterated)), cores, iterated)
    return _sweeps.spread(cores, scale.log())


def decompose(
    data: torch.Tensor, ranks: Sequence[int] | None, eps: float | None, max_iter: int, tol: float
) -> Cores:
    """A ring for `data` (B, i1, …, iN). With `max_iter` of 0 there is no ALS."""
    if data.dim() == 2 or (ranks is None and eps is None):
        return exact_cores(data.clone())
    if eps is None:
        assert ranks is not None
        return _fitted(data, ranks, max_iter, tol)

    def alone(member: torch.Tensor) -> Cores:
        limits: list[int | None] = [None] * (member.dim() - 2) if ranks is None else [*ranks[1:]]
        chain = tr_svd(member, 1, [None] * len(limits), eps)
        even = math.isqrt(chain[0].shape[3]) if ranks is None else ranks[0]
        found = [tr_svd(member, closing, limits, eps) for closing in {1, even}]
        bound = (eps + _sweeps.default_eps(data.dtype)) * norm(member)
        found = [cores for cores in found if bool(norm(contract(cores) - member) <= bound)]
        if not found:
            return chain if ranks is None else _fitted(member, ranks, max_iter, tol)
        return min(found, key=lambda cores: sum(core.numel() for core in cores))

    return gather_members([([k], alone(member)) for k, member in enumerate(data.split(1))])


def _log_norm(chain: Cores) -> float:
    value, log_scale = _sweeps.scaled_norm([core.detach() for core in chain])
    return float(value.clamp_min(tiny(value)).log() + log_scale)


def _rounded_open(cores: Cores, limits: Sequence[int | None], log_error: float) -> Cores:
    """Round all bonds but the closing one, which is left open as part of the end modes.

    Closing it again multiplies the error by at most the root of its rank.
    """
    closing, first, last = cores[0].shape[1], cores[0].shape[2], cores[-1].shape[2]
    chain = [cores[0].flatten(1, 2)[:, None], *cores[1:-1], cores[-1].flatten(2)[..., None]]
    eps = math.exp(min(log_error - _log_norm(chain), 0)) / math.sqrt(closing)
    chain = _sweeps.round_chain(chain, limits, max(eps, _sweeps.default_eps(cores[0].dtype)))
    chain[0] = chain[0][:, 0].unflatten(1, (closing, first))
    return [*chain[:-1], chain[-1][..., 0].unflatten(2, (last, closing))]


def rounded(cores: Cores, ranks: Sequence[int] | None, eps: float | None) -> Cores:
    """The ring within `eps`, or at most at these ranks."""
    if len(cores) == 1:
        return opened(cores)
    if len(cores[0]) > 1:
        members = range(len(cores[0]))
        return gather_members(
            [([k], rounded([core[k : k + 1] for core in cores], ranks, eps)) for k in members]
        )
    limits: list[int | None] = [None] * len(cores) if ranks is None else [*ranks]
    log_norm = _log_norm(opened(cores))
    log_error = log_norm + math.log(max((eps or 0) / 2, 1e-300))
    # The second pass, on the ring turned by one core, reaches the bond that the first left open.
    result = _rounded_open(cores, limits[1:], log_error)
    result = _rounded_open([*result[1:], result[0]], [*limits[2:], limits[0]], log_error)
    result = [result[-1], *result[:-1]]
    bonds = zip(result, cores, ranks or (), strict=False)
    if not any(new.shape[1] == limit < old.shape[1] for new, old, limit in bonds):
        return result
    # A cut that ignores the closing bond is far from the best one, and ALS mends that.
    scale = torch.full((1,), log_norm, dtype=cores[0].real.dtype, device=cores[0].device)
    source, result = _sweeps.spread(cores, -scale), _sweeps.spread(result, -scale)

    def residual(current: Cores) -> torch.Tensor:
        own, shared = (v.real * s.exp() for v, s in (inner(current, x) for x in (current, source)))
        return (1 - 2 * shared + own).clamp_min(0).sqrt().to(scale.dtype)

    result = _als(functools.partial(_ring_targets, source), residual, result, _POLISH, 1e-3)
    return _sweeps.spread(result, scale)
