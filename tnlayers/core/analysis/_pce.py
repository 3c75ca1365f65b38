"""Sparse polynomial chaos expansions: a smooth function of many inputs from scattered samples."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch

from tnlayers.core._kernels import _checks, _lapack, widened
from tnlayers.core._learning import sparse_tt_svd
from tnlayers.core._operations import grid_axes, round_tt
from tnlayers.core._tensor import Tensor
from tnlayers.core.analysis._bases import polynomials

_PATIENCE = 20


def _degrees(most: list[int], room: float, q: float) -> Iterator[tuple[int, ...]]:
    """Tuples of degrees, each within `most`, whose powers `q` sum to no more than `room`."""
    yield (0,) * len(most)
    for n, top in enumerate(most):
        for degree in range(1, top + 1):
            if degree**q <= room + 1e-9:
                for rest in _degrees(most[n + 1 :], room - degree**q, q):
                    yield (*(0,) * n, degree, *rest)


def _solve(design: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    basis, triangle = _lapack.qr(design)
    return _lapack.solve_triangular(
        triangle.to(y.dtype), basis.to(y.dtype).mH @ y[:, None], upper=True
    )[:, 0]


def _select(design: torch.Tensor, y: torch.Tensor, held: int) -> list[int]:
    """Columns by forward selection; the first `held` rows only decide how many."""
    columns, residual = design.clone(), y.clone()
    floor = 1e-14 * design[held:].square().sum(0)
    chosen: list[int] = []
    best, size = math.inf, 1
    exact = 1e-26 * float(y.abs().square().sum())
    while len(chosen) < min(len(y) - held, design.shape[1], size + _PATIENCE) and best > exact:
        lengths = columns[held:].square().sum(0)
        gains = (residual[held:] @ columns[held:].to(y.dtype)).abs().square() / lengths
        gains = torch.where(lengths > floor, gains, -1)
        k = int(gains.argmax()) if chosen else 0
        if float(gains[k]) < 0:
            break
        # Every column is kept orthogonal to the chosen ones; the held rows follow along.
        unit = columns[:, k] / lengths[k].sqrt()
        residual = residual - unit * (unit[held:] * residual[held:]).sum()
        columns = columns - unit.outer(unit[held:] @ columns[held:])
        chosen.append(k)
        error = float((residual[:held] if held else residual).abs().square().sum())
        if error < best:
            best, size = error, len(chosen)
    return chosen[:size]


class PCEInterpolator:
    """A few products of polynomials, chosen from the data (after Blatman and Sudret, 2011).

    The polynomials of each input are orthonormal on its samples. After `fit`, `degrees` (K, N)
    lists the terms and `coef` (K,) their weights.

    >>> X = torch.rand(200, 3, dtype=torch.float64)
    >>> model = PCEInterpolator().fit(X, X[:, 0] ** 2 + X[:, 1])
    >>> round(float(model.predict(torch.tensor([[0.5, 0.25, 0.9]]))), 6)
    0.5
    """

    degrees: torch.Tensor
    coef: torch.Tensor

    def fit(
        self,
        X: Any,
        y: Any,
        p: int = 5,
        q: float = 0.75,
        val_split: float = 0.1,
        seed: int = 0,
        matrix_size_limit: float = 5e7,
        retrain: bool = True,
        verbose: bool = False,
    ) -> PCEInterpolator:
        """Fit values `y` (P,) at the points `X` (P, N). Returns this object.

        Args:
            p, q: a term is a candidate if the `q`-norm of its degrees is at most `p`. A lower `q`
                leaves out more interactions.
            val_split: the share of the samples that decides how many terms are kept.
            matrix_size_limit: the most samples × candidates.
            retrain: whether the final weights use that share too.
        """
        X = _checks.as_float_tensor(X)
        y = _checks.as_float_tensor(y, X.device)
        if X.dim() != 2 or not X.numel() or y.shape != X.shape[:1] or X.is_complex():
            raise ValueError(
                f"X must be real points (P, N) and y values (P,); "
                f"got {tuple(X.shape)} and {tuple(y.shape)}"
            )
        if not 0 < q <= 1 or not 0 <= val_split < 1:
            raise ValueError(
                f"q must be in (0, 1] and val_split in [0, 1), got {q} and {val_split}"
            )
        _checks.require_finite(X, "X")
        _checks.require_finite(y, "y")
        order = torch.randperm(
            len(X), generator=torch.Generator().manual_seed(seed), device="cpu"
        ).to(X.device)
        X, values = widened(X.detach())[order], widened(y)[order]
        # An input with few distinct values carries only that many polynomials.
        most = [min(_checks.count(p, "p"), len(column.unique()) - 1) for column in X.T]
        candidates = []
        for degrees in _degrees(most, p**q, q):
            candidates.append(degrees)
            if len(candidates) * len(X) > matrix_size_limit:
                raise ValueError(
                    f"p={p} and q={q} give more than {len(candidates) - 1} terms for {len(X)} "
                    f"samples, past matrix_size_limit={matrix_size_limit:g}; lower p or q"
                )

        self._low, self._high = X.amin(0), X.amax(0)
        self._triangles = []
        for n, top in enumerate(most):
            raw = polynomials("legendre", self._unit(n, X[:, n]), top + 1)
            self._triangles.append(_lapack.qr(raw / len(X) ** 0.5, mode="r").R)
        self.degrees = torch.tensor(candidates, device=X.device)
        design, held = self._design(X), int(val_split * len(X))
        chosen = _select(design, values.detach(), held)
        start = 0 if retrain else held
        self.degrees = self.degrees[chosen]
        self.coef = _solve(design[start:, chosen], values[start:]).to(y.dtype)
        return self

    def _unit(self, n: int, x: torch.Tensor) -> torch.Tensor:
        return 2 * (x - self._low[n]) / (self._high[n] - self._low[n]).clamp_min(1e-30) - 1

    def _basis(self, n: int, x: torch.Tensor) -> torch.Tensor:
        triangle = self._triangles[n]
        raw = polynomials("legendre", self._unit(n, x.to(triangle)), len(triangle))
        return _lapack.solve_triangular(triangle, raw, upper=True, left=False)

    def _design(self, X: torch.Tensor) -> torch.Tensor:
        design = self._basis(0, X[:, 0])[:, self.degrees[:, 0]]
        for n in range(1, X.shape[1]):
            design = design * self._basis(n, X[:, n])[:, self.degrees[:, n]]
        return design

    def _inputs(self) -> int:
        if not hasattr(self, "coef"):
            raise ValueError("call fit first")
        return self.degrees.shape[1]

    def predict(self, X: Any) -> torch.Tensor:
        """The expansion at the points `X` (P, N)."""
        X = _checks.as_float_tensor(X)
        if X.shape[1:] != (self._inputs(),):
            raise ValueError(f"X must have shape (P, {self._inputs()}), got {tuple(X.shape)}")
        return self._design(X).to(self.coef.dtype) @ self.coef

    def to_tensor(
        self, domain: Any = 512, rmax: int = 200, eps: float = 1e-3, verbose: bool = False
    ) -> Tensor:
        """The expansion on a grid, as a TT with the polynomials as its Tucker factors.

        `domain` is a vector for each input, or a number of even steps across the samples' range.
        """
        if _checks.is_count(domain) and self._inputs():
            steps = torch.linspace(
                0,
                1,
                _checks.count(domain, "domain"),
                device=self._low.device,
                dtype=self._low.dtype,
            )
            domain = [
                low.lerp(high, steps) for low, high in zip(self._low, self._high, strict=True)
            ]
        if len(domain) != self._inputs():
            raise ValueError(
                f"domain needs a vector for each of the {self._inputs()} inputs, got {len(domain)}"
            )
        t = sparse_tt_svd(
            self.degrees, self.coef, eps / 10, [len(m) for m in self._triangles], rmax
        )
        t.Us = [
            self._basis(n, axis).to(self.coef.dtype) for n, axis in enumerate(grid_axes(domain))
        ]
        return round_tt(t, 0.9 * eps, rmax)
