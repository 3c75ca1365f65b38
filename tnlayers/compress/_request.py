"""The arguments of `compress_model` and `correct`, with those that need no model checked."""

from __future__ import annotations

import math
import numbers
import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._analysis import Selection
from tnlayers.compress._calling import Caller, Forward, Placement, usable_device
from tnlayers.compress._errors import BudgetError, CompressionError
from tnlayers.compress._export import RUNTIMES
from tnlayers.compress._metric import UserMetric
from tnlayers.compress._policy import EFFORTS
from tnlayers.compress._search import Floor, parse_budgets
from tnlayers.compress._sizes import parse_bytes
from tnlayers.core._kernels import is_count


@dataclass(frozen=True)
class Request:
    keeps: dict[str, float]  # by resource; empty under a floor
    floor: Floor | None
    effort: str
    runtime: str
    multiple_of: int | None
    stock: bool
    distill_steps: int
    device: torch.device | None
    max_memory: int | None
    resume: Path | None
    seed: int
    fits: int = 1  # the budgets that are expected to be fitted

    @property
    def has_agreement_floor(self) -> bool:
        return self.floor is not None and self.floor.measure == "agreement"

    @property
    def limits(self) -> dict[str, float]:
        """`keeps`; or the whole of the resource that is lowered as far as the floor allows."""
        return dict(self.keeps) or {"params" if self.runtime == "torch" else "latency": 1.0}

    @property
    def is_timed(self) -> bool:
        """Whether choices are priced by their time."""
        return "latency" in self.keeps or self.runtime != "torch"

    @property
    def asked(self) -> dict[str, float]:
        floor = {} if self.floor is None else {self.floor.argument: self.floor.value}
        return {f"keep_{resource}": keep for resource, keep in self.keeps.items()} | floor


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _folder(given: Any) -> Path | None:
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike):
        raise CompressionError(f"resume must be the path of a folder, got {given!r}")
    folder = Path(given).expanduser().absolute()
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise CompressionError(f"resume={given} cannot be used: {existing} is no writable folder")
    return folder


def _floor(min_agreement: Any, min_metric: Any, budgets: list[str]) -> Floor | None:
    """`budgets` names those that were given."""
    if min_agreement is not None and (not _is_real(min_agreement) or not 0 < min_agreement <= 1):
        raise BudgetError(
            "min_agreement is the least agreement with the dense model, above 0 and at most 1 "
            f"(0.9 keeps nine answers in ten); got {min_agreement!r}"
        )
    if isinstance(min_metric, torch.Tensor) and min_metric.numel() == 1:
        min_metric = min_metric.item()
    if min_metric is not None and (not _is_real(min_metric) or not math.isfinite(min_metric)):
        raise BudgetError(f"min_metric is the least value of metric, a number; got {min_metric!r}")
    given = {"agreement": min_agreement, "metric": min_metric}
    floors = [Floor(name, float(value)) for name, value in given.items() if value is not None]
    if not floors:
        return None
    for other in (*budgets, *(own.argument for own in floors[1:])):
        raise BudgetError(
            f"{floors[0].argument} stands in place of a budget; give it or {other}, not both"
        )
    return floors[0]


def make_request(
    *,
    keep_params: Any,
    keep_macs: Any,
    keep_latency: Any,
    min_agreement: Any,
    effort: Any,
    runtime: Any,
    multiple_of: Any,
    stock: Any,
    distill_steps: Any,
    device: Any,
    max_memory: Any,
    resume: Any,
    seed: Any,
    min_metric: Any = None,
    **others: Any,
) -> Request:
    keeps = parse_budgets(keep_params, keep_macs, keep_latency)
    has_budget = any(keep is not None for keep in (keep_params, keep_macs, keep_latency))
    floor = _floor(min_agreement, min_metric, [f"keep_{own}" for own in keeps] * has_budget)
    for name, value, known in (("effort", effort, EFFORTS), ("runtime", runtime, RUNTIMES)):
        if not isinstance(value, str) or value not in known:
            raise CompressionError(
                f"{name} must be one of {', '.join(map(repr, known))}; got {value!r}"
            )
    if multiple_of is not None and (not is_count(multiple_of) or multiple_of < 1):
        raise CompressionError(
            f"multiple_of must be a whole number of at least 1, or None; got {multiple_of!r}"
        )
    if not isinstance(stock, bool):
        raise CompressionError(f"stock must be True or False, got {stock!r}")
    if not is_count(distill_steps) or distill_steps < 0:
        raise CompressionError(
            f"distill_steps must be a whole number of at least 0, got {distill_steps!r}"
        )
    if not is_count(seed) or not 0 <= seed < 2**63:
        raise CompressionError(f"seed must be a whole number from 0 to 2**63 - 1, got {seed!r}")
    return Request(
        keeps=keeps if floor is None else {},
        floor=floor,
        effort=effort,
        runtime=runtime,
        multiple_of=None if multiple_of is None else int(multiple_of),
        stock=stock,
        distill_steps=int(distill_steps),
        device=usable_device(device),
        max_memory=None if max_memory is None else parse_bytes(max_memory, "max_memory"),
        resume=_folder(resume),
        seed=int(seed),
        fits=1 if floor is None else floor.most_fits,
    )


class Allowance(NamedTuple):
    """What a correction may add to a quantized model, as shares of its bytes and of its time."""

    bytes: float
    time: float | None


def correction_request(
    *,
    extra_bytes: Any,
    extra_time: Any,
    effort: Any,
    device: Any,
    max_memory: Any,
    resume: Any,
    seed: Any,
    **others: Any,
) -> tuple[Request, Allowance]:
    if not _is_real(extra_bytes) or not 0 < extra_bytes <= 1:
        raise BudgetError(
            "extra_bytes is the adapter's size as a share of the quantized model's, above 0 and at "
            f"most 1 (0.03 adds 3%); got {extra_bytes!r}"
        )
    if extra_time is not None and (not _is_real(extra_time) or not 0 < extra_time < math.inf):
        raise BudgetError(
            "extra_time is the share that the adapter may add to a token's time, above 0 (0.1 adds "
            f"10%), or None; got {extra_time!r}"
        )
    request = make_request(
        **dict.fromkeys(
            ["keep_params", "keep_macs", "keep_latency", "min_agreement", "multiple_of"]
        ),
        effort=effort,
        runtime="torch",
        stock=False,
        distill_steps=0,
        device=device,
        max_memory=max_memory,
        resume=resume,
        seed=seed,
    )
    return request, Allowance(float(extra_bytes), extra_time and float(extra_time))


@dataclass(frozen=True)
class Job:
    """One call of `compress_model` or `correct`."""

    model: nn.Module  # the user's; or, if accelerate has spread that, a plain one on its weights
    calibration: Any
    example_inputs: Any
    forward: Forward | None
    selection: Selection
    request: Request
    home: Placement | None  # runs a model whose weights are on several devices
    inplace: bool
    new_tokens: int = 0  # that `example_inputs` asks to have generated, and timed
    metric: UserMetric | None = None
    started: float = field(default_factory=time.monotonic)

    def caller(self, light: nn.Module) -> Caller:
        """Calls a light copy of the model, or of the result, as the user would."""
        return Caller(light, self.forward, is_copy=True, placement=self.home)
