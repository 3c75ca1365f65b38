"""A black-box function on a grid, evaluated on the fibres that cross-approximation asks for."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from tnlayers.core._kernels import _checks, boundary, from_left, is_cp, mirrored, values_at, working
from tnlayers.core._operations import broadcast, grid_axes, require_tensor
from tnlayers.core._tensor import Tensor


class NotFiniteError(ValueError):
    """The function returned NaN or infinity."""


class Side(NamedTuple):
    """`r` index tuples for the `k` modes at one end of the chain, the outermost mode first."""

    indices: torch.Tensor  # (B, r, k)
    rows: list[torch.Tensor]  # for each input tensor, its chain over those modes: (B, r, bond)


class Sampler:
    """Calls `function` on coordinates of a `domain`, or on the entries of `tensors`.

    Modes are counted in the direction of the sweep; `flipped` gives the view from the other end.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        domain: Any,
        tensors: Any,
        function_arg: str,
        device: _checks.Device,
    ) -> None:
        if (domain is None) == (tensors is None):
            raise ValueError(
                "give either domain= (a vector for each mode) or tensors=, and not both"
            )
        if function_arg not in ("vectors", "matrix"):
            raise ValueError(f"function_arg must be 'vectors' or 'matrix', got {function_arg!r}")
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        self.function, self.as_matrix = function, function_arg == "matrix"
        self.axes: list[torch.Tensor] = []
        self.chains: list[list[torch.Tensor]] = []
        if domain is not None:
            self.axes = grid_axes(list(domain), device)
            if not self.axes or any(axis.dim() != 1 or not len(axis) for axis in self.axes):
                raise ValueError(
                    "domain needs a non-empty vector for each mode, "
                    f"got shapes {[tuple(a.shape) for a in self.axes]}"
                )
            self.sizes, self.batch, self.members = [len(axis) for axis in self.axes], False, [0]
            self.like = self.axes[0]
        else:
            given = [tensors] if isinstance(tensors, Tensor) else list(tensors)
            ts = broadcast(*(require_tensor(t, "each of tensors") for t in given))
            self.chains = [[working(node).to(device) for node in t._absorbed()] for t in ts]
            self.sizes, self.batch, self.like = ts[0]._modes, ts[0].batch, self.chains[0][0]
            self.members = list(range(len(self.like)))
        self.reverse = False
        self.spent = {"nsamples": 0, "eval_time": 0.0}
        self.record: list[tuple[torch.Tensor, torch.Tensor]] | None = None

    def flipped(self) -> Sampler:
        other = copy.copy(self)
        other.reverse, other.sizes, other.axes = not self.reverse, self.sizes[::-1], self.axes[::-1]
        other.chains = [[node.contiguous() for node in mirrored(chain)] for chain in self.chains]
        return other

    def only(self, places: list[int]) -> Sampler:
        """The same for some members of the batch, by their places in this one."""
        other = copy.copy(self)
        other.members = [self.members[k] for k in places]
        other.chains = [[node[places] for node in chain] for chain in self.chains]
        return other

    def start(self) -> Side:
        """The one empty tuple before the first mode."""
        indices = torch.zeros(len(self.members), 1, 0, dtype=torch.long, device=self.like.device)
        return Side(indices, [boundary(chain[0]) for chain in self.chains])

    def extended(self, side: Side, n: int, places: torch.Tensor) -> Side:
        """Tuples one mode longer: `places` (B, q) picks among those of `side` × all of mode `n`."""
        members = torch.arange(len(places), device=places.device)[:, None]
        old, new = places // self.sizes[n], places % self.sizes[n]
        rows = []
        for row, chain in zip(side.rows, self.chains, strict=True):
            node, row = chain[n], row[members, old]
            if is_cp(node):
                rows.append(row * node[members, new])
            else:
                rows.append((row.unsqueeze(2) @ node.transpose(1, 2)[members, new]).squeeze(2))
        return Side(torch.cat([side.indices[members, old], new[..., None]], 2), rows)

    def fibres(self, near: Side, n: int, far: Side) -> torch.Tensor:
        """The function on `near` × all of mode `n` × `far`, as matrices (B, r·i, s)."""
        shape = (len(self.members), near.indices.shape[1], self.sizes[n], far.indices.shape[1])
        if self.axes:
            arguments = self.like.new_empty(len(self.axes), *shape[1:])
            before = [self.axes[k][index] for k, index in enumerate(near.indices[0].T)]
            after = [self.axes[-1 - k][index] for k, index in enumerate(far.indices[0].T)]
            if before:
                arguments[:n] = torch.stack(before)[:, :, None, None]
            arguments[n] = self.axes[n][:, None]
            if after:
                arguments[n + 1 :] = torch.stack(after[::-1])[:, None, None, :]
            columns = list(arguments.flatten(1))
            columns = columns[::-1] if self.reverse else columns
        else:
            columns = [
                (from_left(left, chain[n]).flatten(1, 2) @ right.mT).flatten()
                for left, chain, right in zip(near.rows, self.chains, far.rows, strict=True)
            ]

        def locate(place: int) -> tuple[int, list[int]]:
            b, a, i, c = (
                int(k) for k in torch.unravel_index(torch.tensor(place, device="cpu"), shape)
            )
            point = [*near.indices[b, a].tolist(), i, *far.indices[b, c].tolist()[::-1]]
            return b, point[::-1] if self.reverse else point

        return self._call(columns, locate).reshape(shape[0], -1, shape[3])

    def at(self, points: torch.Tensor) -> torch.Tensor:
        """The function (B, P) at `points` (P, N), on a sampler that is not flipped."""
        if self.axes:
            columns = [axis[index] for axis, index in zip(self.axes, points.T, strict=True)]
        else:
            columns = [values_at(chain, points).flatten() for chain in self.chains]
        values = self._call(columns, lambda k: (k // len(points), points[k % len(points)].tolist()))
        return values.reshape(len(self.members), -1)

    def _call(
        self, columns: list[torch.Tensor], locate: Callable[[int], tuple[int, list[int]]]
    ) -> torch.Tensor:
        count, start = len(columns[0]), time.perf_counter()
        result = (
            self.function(torch.stack(columns).T) if self.as_matrix else self.function(*columns)
        )
        self.spent["eval_time"] += time.perf_counter() - start
        self.spent["nsamples"] += count
        values = (
            result
            if isinstance(result, torch.Tensor)
            else torch.as_tensor(result, device=self.like.device)
        )
        if values.numel() != count:
            raise ValueError(
                f"function must return one value for each of its {count} points, "
                f"got shape {tuple(values.shape)}"
            )
        kind = working(self.like).dtype
        values = values.reshape(count).to(
            self.like.device, kind.to_complex() if values.is_complex() else kind.to_real()
        )
        if not bool(values.detach().sum().isfinite()) and not bool(values.isfinite().all()):
            place = int((~values.isfinite()).nonzero()[0])
            member, point = locate(place)
            where = f" of member {self.members[member]}" if self.batch else ""
            raise NotFiniteError(
                f"function returned {str(values[place].item()).replace('nan', 'NaN')} "
                f"at index {tuple(point)}{where}, "
                f"where its arguments are {[column[place].item() for column in columns]}"
            )
        if self.record is not None:
            self.record.append((torch.stack(columns, 1).detach(), values.detach()))
        return values
