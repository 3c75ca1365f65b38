"""The plan in a Lightning checkpoint: which layers a module needs before its weights can load."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from torch import nn

from tnlayers.compress._edits import Changes
from tnlayers.compress._errors import CompressionError, WrongModelError, brief
from tnlayers.compress._report import REPORT_ATTRIBUTE, set_report
from tnlayers.compress._saving._stored_edits import changes_to_match, describe_layers

KEY = "tnlayers"
VERSION = 3


@dataclass
class History:
    """What staged compression has done to a module. Names are relative to that module."""

    stages: int = 0
    network: str = ""
    made: list[str] = field(default_factory=list)  # as opposed to layers that came factorized
    report: dict[str, Any] | None = None
    # The parameters of each optimizer's groups, whose saved state goes by position.
    groups: list[list[list[str | None]]] = field(default_factory=list)


def history_of(module: nn.Module) -> History:
    return vars(module).setdefault("_tnlayers_history", History())


def plan_of(module: nn.Module) -> dict[str, Any]:
    return {"version": VERSION, "layers": describe_layers(module), **asdict(history_of(module))}


def changes_for_plan(
    module: nn.Module, plan: Mapping[str, Any], anew: Collection[str] = ()
) -> Changes:
    """The changes, with no values yet, that give `module` the structure in `plan`.

    A layer that has that structure already stays, unless `anew` names it.
    """
    try:
        if plan["version"] > VERSION:
            raise CompressionError(
                f"the checkpoint's plan has version {plan['version']}, which is newer than this "
                f"tnlayers reads (up to {VERSION}); upgrade tnlayers"
            )
        module.get_submodule(plan["network"])
        return changes_to_match(module, plan["layers"], anew)
    except WrongModelError as error:
        raise CompressionError(
            f"the checkpoint is from another network than this {type(module).__name__}: {error}"
        ) from None
    except CompressionError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise CompressionError(
            f"the checkpoint's compression plan cannot be applied ({brief(error)}). Either it is "
            "damaged or for another network, or tnlayers is at fault"
        ) from error


def adopt(module: nn.Module, plan: Mapping[str, Any], changes: Changes) -> None:
    changes.in_place(module)
    history = History(**{name: copy.deepcopy(plan[name]) for name in asdict(History())})
    vars(module)["_tnlayers_history"] = history
    set_report(module.get_submodule(history.network), history.report)


def compressed_part(module: nn.Module) -> str | None:
    """The name of the first module in it that `compress_model` made."""
    return next((k for k, own in module.named_modules() if REPORT_ATTRIBUTE in vars(own)), None)


def write_plan(module: Any, checkpoint: dict[str, Any]) -> None:
    names = {parameter: name for name, parameter in module.named_parameters()}
    groups = [
        [[names.get(parameter) for parameter in group["params"]] for group in own.param_groups]
        for own in (module.trainer.optimizers if "optimizer_states" in checkpoint else ())
    ]
    checkpoint[KEY] = plan_of(module) | {"groups": groups}
    if not checkpoint[KEY]["stages"] and (network := compressed_part(module)) is not None:
        report = getattr(module.get_submodule(network), REPORT_ATTRIBUTE)
        checkpoint[KEY] |= {"network": network, "report": report}


def read_plan(module: nn.Module, checkpoint: Mapping[str, Any]) -> None:
    if KEY in checkpoint:
        adopt(module, checkpoint[KEY], changes_for_plan(module, checkpoint[KEY]))
