"""What a training framework needs of `compress/`: `tnlayers.lightning` imports nothing else."""

from __future__ import annotations

import functools
import glob
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn

from tnlayers.compress._analysis import (
    Selection,
    Spared,
    check_uncompiled,
    find_layers,
    listed,
    may_open,
    require_replaceable,
    select_layers,
    working_copy,
)
from tnlayers.compress._api import STALE_OPTIMIZERS, check_arguments, compress, compress_model
from tnlayers.compress._calibration import CalibrationReader
from tnlayers.compress._calling import (
    Caller,
    Forward,
    call_dense,
    count_macs,
    intercepted,
    sample_count,
)
from tnlayers.compress._distill import Teacher, gives_channels_first
from tnlayers.compress._edits import Changes, tnlayers_modules, undoing
from tnlayers.compress._errors import BudgetError, brief, raise_if_out_of_memory
from tnlayers.compress._executor import ProcessGroup
from tnlayers.compress._modules import duplicate, evaluating, parameter_count, part_at
from tnlayers.compress._report import REPORT_ATTRIBUTE
from tnlayers.compress._saving import (
    KEY,
    History,
    adopt,
    changes_for_plan,
    history_of,
    plan_of,
    read_plan,
    write_plan,
)
from tnlayers.compress._search import NOUNS, parse_budgets
from tnlayers.compress._trees import map_tensors
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._pair import current_keys

__all__ = [
    "KEY",
    "Caller",
    "Changes",
    "Forward",
    "History",
    "ProcessGroup",
    "Teacher",
    "adopt",
    "brief",
    "changes_for_plan",
    "check_reach",
    "check_selection",
    "compress_stage",
    "current_keys",
    "duplicate",
    "gives_channels_first",
    "history_of",
    "map_tensors",
    "parameter_count",
    "parse_budgets",
    "part_at",
    "plan_of",
    "raise_if_out_of_memory",
    "read_plan",
    "sample_count",
    "write_plan",
]


class CompressedStage(NamedTuple):
    changes: Changes
    made: list[str]  # the names of the modules that the next stage has to undo
    report: dict[str, Any]


def _sparing_factorized(network: nn.Module, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the layers that came factorized left as they are."""
    own = [
        Spared(glob.escape(names[0])) for names in tnlayers_modules(network).values() if names[0]
    ]
    return {**options, "exclude": [*listed(options.get("exclude")), *own]}


def check_selection(network: nn.Module, options: Mapping[str, Any]) -> None:
    """Raise now what `compress_model` would raise later, of this network and of the filters."""
    check_arguments(network, options.get("forward"))
    check_uncompiled(network)
    options = _sparing_factorized(network, options)
    filters = "include", "exclude", "formats", "overrides"
    selection = Selection(**{name: options[name] for name in filters if name in options})
    work = working_copy(network)
    if not may_open(work):  # Else it shows only on a batch which layers there are.
        require_replaceable(select_layers(work, find_layers(work, trained=True), selection)[0])


def check_reach(
    network: nn.Module,
    budget: Mapping[str, float],
    calibration: Callable[[], Any],
    forward: Forward | None,
) -> None:
    """Raise if the layers that came factorized, and so stay as they are, exceed a budget alone."""
    layers = [own for own in network.modules() if isinstance(own, FactorizedLayer)]
    if not layers:
        return
    shares = {"params": parameter_count(nn.ModuleList(layers)) / parameter_count(network)}
    if "keep_macs" in budget and (batches := calibration()) is not None:
        call, macs = Caller(network, forward), []

        def counted(layer: FactorizedLayer, x: Any, *args: Any, **kwargs: Any) -> Any:
            macs.append(layer.macs(x.shape))
            return call_dense(layer, x, *args, **kwargs)

        with evaluating(network), torch.no_grad():
            batch = CalibrationReader(batches, call).leading(1)[0]
            with intercepted({own: functools.partial(counted, own) for own in layers}):
                call(batch)
            shares["macs"] = sum(macs) / max(count_macs(call, batch), 1)
    for name, share in shares.items():
        if share >= (keep := budget.get(f"keep_{name}", math.inf)):
            raise BudgetError(
                f"keep_{name}={keep:g} is out of reach: layers that came factorized stay as they "
                f"are, and hold {share:.2f} of the {NOUNS[name]}. Lower their ranks with truncate, "
                "or start from tnlayers.decompress of the network"
            )


def compress_stage(
    network: nn.Module, earlier: Collection[str], calibration: Any, options: Mapping[str, Any]
) -> CompressedStage:
    """The changes that compress `network` anew. Earlier stages made the layers named `earlier`."""
    # Those are undone on a copy, so that ranks are shared out afresh, of one total.
    undone = undoing(network, {network.get_submodule(name) for name in earlier})
    work = undone.on_copy(network)
    options = _sparing_factorized(work, options) | {"inplace": True, "distributed": False}
    arguments = inspect.signature(compress_model).bind(work, calibration, **options)
    arguments.apply_defaults()
    _, made = compress(**arguments.arguments)
    report = getattr(work, REPORT_ATTRIBUTE)
    report["warnings"].remove(STALE_OPTIMIZERS)  # The framework rewires them.
    names = dict.fromkeys([*made.modules, *(own.name for own in made.attributes)])
    return CompressedStage(undone.then(made), list(names), report)
