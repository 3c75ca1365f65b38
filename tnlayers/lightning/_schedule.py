"""A schedule of falling budgets."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from tnlayers.compress import BudgetError
from tnlayers.compress._training import parse_budgets
from tnlayers.core._kernels import is_count

_SHRINK, _MOST_STAGES = 0.7, 20


class Stage(NamedTuple):
    epoch: int
    budget: dict[str, float]  # as arguments of `compress_model`


def make_schedule(keep_params: Any, keep_macs: Any, at_epochs: Any) -> list[Stage]:
    def listed(value: Any) -> list[Any]:
        return (
            list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
        )

    given = {"keep_params": keep_params, "keep_macs": keep_macs}
    columns = {name: listed(value) for name, value in given.items() if value is not None}
    count = max(map(len, columns.values()), default=1)
    epochs = list(range(count)) if at_epochs is None else listed(at_epochs)
    if not count or any(len(own) != count for own in (*columns.values(), epochs)):
        raise BudgetError(
            "each budget, and at_epochs, needs one entry for each stage; got "
            + ", ".join(f"{name}={own}" for name, own in (columns | {"at_epochs": epochs}).items())
        )
    if not all(map(is_count, epochs)) or any(a >= b for a, b in itertools.pairwise([-1, *epochs])):
        raise BudgetError(f"at_epochs must be rising epochs, counted from 0; got {epochs}")
    stages = []
    for k, epoch in enumerate(epochs):
        keeps = parse_budgets(*(columns[name][k] if name in columns else None for name in given))
        stages.append(Stage(int(epoch), {f"keep_{name}": keep for name, keep in keeps.items()}))
    for (_, before), (_, after) in itertools.pairwise(stages):
        if before == after or any(keep > before.get(name, 1) for name, keep in after.items()):
            raise BudgetError(
                "the budgets must fall from stage to stage, since each is the fraction of the "
                f"original network that is kept; got {before} and then {after}"
            )
    return stages


def open_schedule(keep_params: Any, keep_macs: Any, at_epochs: Any) -> list[Stage]:
    """For a monitor, which decides how far it is followed. One epoch is that of the first stage."""
    if keep_params is None and keep_macs is None:
        keep_params = [float(f"{_SHRINK**k:.2g}") for k in range(1, _MOST_STAGES + 1)]
    if not is_count(at_epochs) or at_epochs < 0:
        return make_schedule(keep_params, keep_macs, at_epochs)
    stages = make_schedule(keep_params, keep_macs, None)
    return [stage._replace(epoch=stage.epoch + at_epochs) for stage in stages]
