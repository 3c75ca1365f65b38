"""How well a model agrees with the dense one, by a measure that can fall for its kind of output.

"top-1" is the share of predictions with the same top class, and "cosine" their mean cosine
similarity. Each compares within a row. That says nothing of a single score, or of rows that are all
much alike, for which a constant output would do as well. Those are compared across the samples:
features by their cosine about the dense outputs' mean, and scores by their "concordance"
(Lin, 1989), which is their correlation, lowered by any shift or scaling. A few extreme scores can
carry that, while a ranker's user sees the order of them all. So their "order", Spearman's rank
correlation, counts where it is lower.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F

# What a constant output would reach, above which a measure is of no use.
_CONSTANT_TOP, _CONSTANT_COSINE = 0.95, 0.8
_LEAST_ROWS = 8  # to tell that by
_MOST_SCORES = 4096  # in a batch
_MOST_PARTS = 8  # of an output, that are judged apart


class Agreement(NamedTuple):
    value: float
    measure: str
    is_centred: bool  # It was taken across the samples.
    predictions: int
    is_one_class: bool  # The dense model gave nearly all of them the same class.
    order: float | None = None  # of an output that has single scores


def _host(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.cpu().double()


def _ranks(values: torch.Tensor) -> torch.Tensor:
    """About their mean. Equal values share one."""
    ordered = values.sort().values
    first, last = (torch.searchsorted(ordered, values, right=right) for right in (False, True))
    return (first + last - len(values)).double()


def _rank_correlation(pairs: Sequence[torch.Tensor]) -> float | None:
    """Of columns of a dense and another score; `None` if the dense ones have no order."""
    dense, other = torch.cat(list(pairs), 1)
    if len(dense) < _LEAST_ROWS or not dense.var() > 1e-10 * dense.square().mean():
        return None
    return min(float(torch.cosine_similarity(_ranks(dense), _ranks(other), dim=0)), 1.0)


class AgreementSums:
    """`sums` add up key by key, over batches."""

    def __init__(self, kind: str) -> None:
        self._kind, self.sums = kind, dict[str, Any]()
        self._scores: dict[int, list[torch.Tensor]] = {}  # by the output's part

    def add(self, dense: Sequence[torch.Tensor], other: Sequence[torch.Tensor]) -> None:
        """Two results of `Outputs.rows`. Parts of different shapes have nothing that lines up."""
        for k, (a, b) in enumerate(zip(dense, other, strict=False)):
            if a.shape == b.shape and len(a):
                for name, value in self._sums_of(a, b.to(a.device)).items():
                    key = f"{min(k, _MOST_PARTS)} {a.shape[1]} {name}"
                    self.sums[key] = self.sums.get(key, 0) + value
                # A map with a value for each pixel ranks nothing.
                if a.shape[1] == 1 and len(a) <= _MOST_SCORES:
                    pair = torch.stack([_host(a[:, 0]), _host(b[:, 0])])
                    self._scores.setdefault(k, []).append(pair[:, pair[0].isfinite()])

    def _sums_of(self, a: torch.Tensor, b: torch.Tensor) -> dict[str, Any]:
        sums: dict[str, Any] = {"rows": len(a)}
        if self._kind != "features":
            top = a.argmax(1)
            sums["matches"] = float((top == b.argmax(1)).sum())
            sums["constant"] = torch.bincount(top.cpu(), minlength=a.shape[1])
        if self._kind == "logits":
            return sums
        a, b = (own.masked_fill(~a.isfinite(), 0) for own in (a, b))
        if self._kind == "features":
            cosines = torch.cosine_similarity(a, b, dim=1).masked_fill((a == b).all(1), 1)
            sums["matches"] = float(cosines.sum())
            sums["constant"] = _host(F.normalize(a).sum(0))
        # In float32, raw squares would lose the variance of a column that is far from zero.
        moments = [map(_host, torch.var_mean(own, 0, correction=0)) for own in (a, b, a - b)]
        columns = [torch.stack([mean, variance + mean.square()]) for variance, mean in moments]
        return sums | {"columns": len(a) * torch.stack(columns)}

    def result(self) -> Agreement | None:
        """The lowest of the measures that the output's parts call for; `None` if it had no rows."""
        parts: dict[str, dict[str, Any]] = {}
        for key, value in self.sums.items():
            part, _, name = key.rpartition(" ")
            parts.setdefault(part, {})[name] = value
        if not parts:
            return None
        across = {name: self._across_samples(own) for name, own in parts.items()}
        values = [(*found, True) for found in across.values() if found is not None]
        if within := [own for name, own in parts.items() if across[name] is None]:
            share = sum(own["matches"] for own in within) / sum(own["rows"] for own in within)
            values.append((share, "cosine" if self._kind == "features" else "top-1", False))
        orders = map(_rank_correlation, self._scores.values())
        if (order := min((own for own in orders if own is not None), default=None)) is not None:
            values.append((order, "order", True))
        is_one_class = self._kind == "logits" and all(map(self._is_constant, parts.values()))
        rows = max(own["rows"] for own in parts.values())
        return Agreement(*min(values), rows, is_one_class, order)

    def _is_constant(self, sums: Mapping[str, Any]) -> bool:
        """Whether a constant output would agree well within each row."""
        if sums["rows"] < _LEAST_ROWS:
            return False
        if self._kind == "features":
            return float(sums["constant"].norm()) / sums["rows"] > _CONSTANT_COSINE
        return int(sums["constant"].max()) / sums["rows"] > _CONSTANT_TOP

    def _across_samples(self, sums: Mapping[str, Any]) -> tuple[float, str] | None:
        """`None` for a part that is compared within its rows."""
        is_single = len(sums["constant"]) == 1
        if self._kind == "logits" or not (is_single or self._is_constant(sums)):
            return None
        (mean_a, square_a), (mean_b, square_b), (_, error) = sums["columns"] / sums["rows"]
        variance_a, variance_b = square_a - mean_a.square(), square_b - mean_b.square()
        varies = variance_a > 1e-10 * square_a
        if not varies.any():
            relative = float((error.sum() / square_a.sum().clamp_min(1e-300)).sqrt())
            return (max(1 - relative, 0.0), "concordance") if is_single else None
        # The mean square of the other model's outputs, about the dense ones' mean.
        spread = variance_b + (mean_a - mean_b).square()
        if self._kind == "features" and not is_single:
            product = (variance_a + spread - error).sum() / 2
            sizes = (variance_a.sum() * spread.sum().clamp_min(1e-12 * variance_a.sum())).sqrt()
            return min(float(product / sizes), 1.0), "cosine"
        return float((1 - error / (variance_a + spread))[varies].mean()), "concordance"
