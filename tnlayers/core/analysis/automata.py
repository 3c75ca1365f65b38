"""Tensors that are weighted finite automata: each mode reads one symbol of a string.

`nsymbols` is the size of the alphabet, or a list with one for each position. A string's weight is
the sum of its symbols. `device` and `dtype` are accepted as keywords.
"""

from __future__ import annotations

from typing import Any

import torch

from tnlayers.core._kernels import _checks, accepted_strings
from tnlayers.core._operations import require_tensor
from tnlayers.core._tensor import Tensor

__all__ = ["accepted_inputs", "weight", "weight_mask", "weight_one_hot"]


def _alphabets(N: int, nsymbols: Any) -> tuple[int, ...]:
    return _checks.counts(nsymbols, _checks.count(N, "N"), "nsymbols")


def weight_one_hot(N: int, r: int | None = None, nsymbols: Any = 2, **kwargs: Any) -> Tensor:
    """A tensor whose open last bond, of size `r`, is the one-hot code of the string's weight.

    By default `r` covers every weight. Given as a mask, it makes `sobol` return one index a weight.
    """
    sizes = _alphabets(N, nsymbols)
    r = sum(sizes) - N + 1 if r is None else _checks.count(r, "r")
    identity = torch.eye(r, **kwargs)
    cores = [torch.stack([identity.roll(k, 1).triu(k) for k in range(size)], 1) for size in sizes]
    return Tensor([cores[0][:1], *cores[1:]])


def weight_mask(N: int, weight: Any, nsymbols: Any = 2, **kwargs: Any) -> Tensor:
    """1 for the strings of this weight, or of any in a list of weights, and 0 for the others.

    >>> weight_mask(3, 2).torch().nonzero().tolist()
    [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
    """
    wanted = _checks.listed(weight)
    if not wanted or not all(_checks.is_count(w) and w >= 0 for w in wanted):
        raise ValueError(f"weight must be one or more whole numbers of at least 0, got {weight!r}")
    possible = sum(_alphabets(N, nsymbols)) - N
    t = weight_one_hot(N, min(max(wanted), possible) + 1, nsymbols, **kwargs)
    t.cores[-1] = t.cores[-1][..., sorted({w for w in wanted if w <= possible})].sum(
        -1, keepdim=True
    )
    return t


def weight(N: int, nsymbols: Any = 2, **kwargs: Any) -> Tensor:
    """The weight of each string, at rank 2."""
    cores = []
    for size in _alphabets(N, nsymbols):
        core = torch.eye(2, **kwargs)[:, None].repeat(1, size, 1)
        core[0, :, 1] = torch.arange(size, device=core.device)
        cores.append(core)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return Tensor(cores)


@torch.no_grad()
def accepted_inputs(t: Tensor) -> Any:
    """The indices (P, N) of a tensor of counts, in order, each as often as its entry says.

    The time grows with their number, not with the tensor's size. A batch gives a list.
    """
    if require_tensor(t).batch:
        return [accepted_inputs(t[k]) for k in range(t.shape[0])]
    return accepted_strings(t._absorbed())
