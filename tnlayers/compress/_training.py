"""What a training framework needs of `compress/`: `tnlayers.lightning` imports nothing else."""

from __future__ import annotations

import glob
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._api import STALE_OPTIMIZERS, compress_model
from tnlayers.compress._distill import Teacher
from tnlayers.compress._errors import brief, raise_if_out_of_memory
from tnlayers.compress._model import (
    Caller,
    Forward,
    Selection,
    aliases,
    dense_equivalents,
    duplicate,
    find_layers,
    install,
    listed,
    map_tensors,
    may_open,
    part_at,
    require_replaceable,
    sample_count,
    select_layers,
    tnlayers_modules,
    working_copy,
)
from tnlayers.compress._ranks import parse_budgets
from tnlayers.compress._report import REPORT_ATTRIBUTE, set_report
from tnlayers.compress._saving import (
    WrongModelError,
    describe_layers,
    layers_to_match,
)
from tnlayers.nn._pair import current_keys

__all__ = [
    "Caller",
    "Forward",
    "Teacher",
    "WrongModelError",
    "brief",
    "check_selection",
    "compress_stage",
    "current_keys",
    "describe_layers",
    "duplicate",
    "install",
    "layers_to_match",
    "map_tensors",
    "parse_budgets",
    "part_at",
    "raise_if_out_of_memory",
    "sample_count",
    "set_report",
]


class CompressedStage(NamedTuple):
    changes: dict[str, nn.Module]  # by name in the network
    made: list[str]  # the names of the factorized layers among them
    report: dict[str, Any]


def _sparing_factorized(network: nn.Module, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the layers that came factorized left as they are."""
    own = [glob.escape(names[0]) for names in tnlayers_modules(network).values() if names[0]]
    return {**options, "exclude": [*listed(options.get("exclude")), *own]}


def check_selection(network: nn.Module, options: Mapping[str, Any]) -> None:
    """Raise now what the filters among these options of `compress_model` would raise later."""
    options = _sparing_factorized(network, options)
    selection = Selection(*map(options.get, ("include", "exclude", "formats", "overrides")))
    work = working_copy(network)
    if not may_open(work):  # Else it shows only on a batch which layers there are.
        require_replaceable(select_layers(work, find_layers(work, trained=True), selection))


def compress_stage(
    network: nn.Module, earlier: Collection[str], calibration: Any, options: Mapping[str, Any]
) -> CompressedStage:
    """The changes that compress `network` anew. Earlier stages made the layers named `earlier`."""
    # Those are undone on a copy, so that ranks are shared out afresh, of one total.
    work = duplicate(network, dense_equivalents(map(network.get_submodule, earlier)))
    came_factorized = tnlayers_modules(work)
    options = _sparing_factorized(work, options)
    compress_model(work, calibration, inplace=True, distributed=False, **options)
    new = tnlayers_modules(work).keys() - came_factorized
    stage = CompressedStage({}, [], getattr(work, REPORT_ATTRIBUTE))
    for module, names in aliases(work).items():
        if module in new:
            stage.made.append(names[0])
        if module in new or names[0] in earlier:
            stage.changes.update(dict.fromkeys(names, module))
    stage.changes.update(
        {name: part_at(work, name) for name in earlier if name not in stage.changes}
    )
    stage.report["warnings"].remove(STALE_OPTIMIZERS)  # The framework rewires them.
    return stage
