"""Boolean formulas over N symbols, as tensors of shape 2 × … × 2 that hold their truth tables.

Combine them with `~ & | ^`. `which` is one symbol or several, by default all of them. Functions
that create a formula accept `device` and `dtype`. On a batch, a question has one answer a member.
"""

from __future__ import annotations

import builtins
import warnings
from typing import Any

import torch

from tnlayers.core._kernels import _checks, as_tt, careful_values, largest_entries, widened
from tnlayers.core._operations import mask, norm, require_tensor
from tnlayers.core._tensor import Tensor
from tnlayers.core.analysis.automata import weight_mask

_PRIME = 2**23 - 15
_TRIALS = 6
_WITNESSES = 16


def _requiring(N: int, which: Any, value: int, options: dict[str, Any]) -> Tensor:
    """True where all the symbols `which` have this value."""
    cores = [torch.ones(1, 2, 1, **options) for _ in range(_checks.count(N, "N"))]
    for n in _checks.modes(which, N, "which"):
        cores[n][0, 1 - value] = 0
    return Tensor(cores)


def true(N: int, **kwargs: Any) -> Tensor:
    return _requiring(N, [], 1, kwargs)


def false(N: int, **kwargs: Any) -> Tensor:
    return true(N, **kwargs) * 0


def all(N: int, which: Any = None, **kwargs: Any) -> Tensor:
    """True where all of the symbols are."""
    return _requiring(N, which, 1, kwargs)


def none(N: int, which: Any = None, **kwargs: Any) -> Tensor:
    """True where none of the symbols is."""
    return _requiring(N, which, 0, kwargs)


def any(N: int, which: Any = None, **kwargs: Any) -> Tensor:
    """True where at least one of the symbols is."""
    return ~none(N, which, **kwargs)


def one(N: int, which: Any = None, **kwargs: Any) -> Tensor:
    """True where exactly one of all N symbols is, and that one is among `which`."""
    single = weight_mask(N, 1, **kwargs)
    others = set(range(N)) - set(_checks.modes(which, N, "which"))
    return single & none(N, sorted(others), **kwargs)


def presence(N: int, which: Any, **kwargs: Any) -> Tensor:
    """True where the symbols `which` are, whatever the others are."""
    return all(N, which, **kwargs)


def absence(N: int, which: Any, **kwargs: Any) -> Tensor:
    """True where the symbols `which` are false, whatever the others are."""
    return none(N, which, **kwargs)


def symbols(N: int, **kwargs: Any) -> list[Tensor]:
    """One formula for each symbol.

    >>> x, y = symbols(2)
    >>> equiv(~(x & y), ~x | ~y)
    True
    """
    return [presence(N, n, **kwargs) for n in range(_checks.count(N, "N"))]


def _exact(t: Tensor) -> Tensor:
    return require_tensor(t)._map(lambda node: widened(node.detach()))


def _is_nonzero(nodes: list[torch.Tensor]) -> torch.Tensor:
    """For a chain of integers. One true entry among 2^N is far below the rounding of the others.

    So it is contracted with random vectors modulo a prime, which is exact. By the Schwartz-Zippel
    lemma, each of the trials misses a nonzero tensor with a chance of at most N / `_PRIME`.
    """
    generator = torch.Generator().manual_seed(0)
    state = torch.ones(len(nodes[0]), _TRIALS, 1, 1, dtype=torch.long, device="cpu")
    for core in as_tt(nodes):
        weights = torch.randint(_PRIME, (_TRIALS, core.shape[2]), generator=generator, device="cpu")
        matrices = torch.einsum("ki,bris->bkrs", weights, core.cpu().long() % _PRIME) % _PRIME
        state = state @ matrices % _PRIME
    return state.flatten(1).any(1).to(nodes[0].device)


def _has_true_entry(t: Tensor) -> torch.Tensor:
    """(B,), for a formula in double precision."""
    nodes = t._absorbed()
    is_whole = (node.is_floating_point() and torch.equal(node, node.round()) for node in nodes)
    if builtins.all(is_whole) and max(float(node.abs().max()) for node in nodes) < 2**53:
        return _is_nonzero(nodes)
    is_large = torch.atleast_1d(norm(t)) > 0.5
    if not bool(is_large.any()):
        return is_large
    # The cores were rounded, and the norm may be that of the rounding errors of 2^N entries.
    witnesses = largest_entries(nodes, _WITNESSES)
    members = [[node[k : k + 1] for node in nodes] for k in range(len(witnesses))]
    values = torch.cat(list(map(careful_values, members, witnesses)))
    found = values.abs().amax(1) > 0.5
    if bool((is_large & ~found).any()):
        warnings.warn(
            "this formula's cores are not whole numbers, and their rounding errors could hide a "
            "true entry; ask before rounding it",
            stacklevel=3,
        )
    return found


def is_satisfiable(t: Tensor) -> Any:
    found = _has_true_entry(_exact(t))
    return found if t.batch else bool(found)


def is_contradiction(t: Tensor) -> Any:
    return is_satisfiable(t) ^ True


def is_tautology(t: Tensor) -> Any:
    return is_contradiction(~_exact(t))


def implies(t1: Tensor, t2: Tensor) -> Any:
    return is_contradiction(_exact(t1) & ~_exact(t2))


def equiv(t1: Tensor, t2: Tensor) -> Any:
    return is_contradiction(_exact(t1) - _exact(t2))


def _relevance(t: Tensor) -> list[list[bool]]:
    exact = _exact(t)
    changes = [_has_true_entry(exact._along({n: lambda x: x.diff(dim=-2)})) for n in range(t.dim())]
    return torch.stack(changes, -1).reshape(-1, t.dim()).tolist()


def _symbols_where(t: Tensor, relevant: bool) -> Any:
    found = [[n for n, flag in enumerate(row) if flag == relevant] for row in _relevance(t)]
    return found if t.batch else found[0]


def relevant_symbols(t: Tensor) -> Any:
    """The symbols on which the formula depends."""
    return _symbols_where(t, True)


def irrelevant_symbols(t: Tensor) -> Any:
    return _symbols_where(t, False)


def only(t: Tensor) -> Tensor:
    """The formula, and that every symbol on which it does not depend is false."""
    allowed = t.cores[0].new_tensor([[[1, flag] for flag in row] for row in _relevance(t)])
    return mask(t, t._like([allowed[:, n, :, None] for n in range(t.dim())]))
