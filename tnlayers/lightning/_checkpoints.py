"""The compression plan in a checkpoint: which layers a module needs before its weights can load."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers.compress import CompressionError
from tnlayers.compress._training import (
    Changes,
    WrongModelError,
    brief,
    changes_to_match,
    current_keys,
    describe_layers,
    raise_if_out_of_memory,
    set_report,
)
from tnlayers.lightning import _packages as pl

_M = TypeVar("_M", bound=pl.LightningModule)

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


def _save(module: Any, checkpoint: dict[str, Any]) -> None:
    names = {parameter: name for name, parameter in module.named_parameters()}
    groups = [
        [[names.get(parameter) for parameter in group["params"]] for group in own.param_groups]
        for own in (module.trainer.optimizers if "optimizer_states" in checkpoint else ())
    ]
    checkpoint[KEY] = plan_of(module) | {"groups": groups}


def _load(module: nn.Module, checkpoint: Mapping[str, Any]) -> None:
    if KEY in checkpoint:
        adopt(module, checkpoint[KEY], changes_for_plan(module, checkpoint[KEY]))


class Compressible(pl.LightningModule):
    """A `LightningModule` whose own `load_from_checkpoint` opens a checkpoint of any stage.

    Derive your module from it. If you override the two hooks below, call `super()`.
    """

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        _save(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _load(self, checkpoint)
        super().on_load_checkpoint(checkpoint)


@dataclass(eq=False)
class _Hook:
    """Stands in for one of a module's two hooks. Unlike a closure, it survives copy and pickle."""

    module: Any
    saves: bool

    def __call__(self, checkpoint: dict[str, Any]) -> None:
        cls = type(self.module)
        (_save if self.saves else _load)(self.module, checkpoint)
        (cls.on_save_checkpoint if self.saves else cls.on_load_checkpoint)(self.module, checkpoint)


def carry_plan(module: Any) -> None:
    """Make any module write and read the plan.

    A callback's own hooks will not do: it hears of a checkpoint only after the weights have loaded,
    and not at all of one that holds weights alone.
    """
    module.on_save_checkpoint, module.on_load_checkpoint = _Hook(module, True), _Hook(module, False)


def load_from_checkpoint(module: _M, path: Any) -> _M:
    """Give a fresh `module` of any class the layers and the weights of a checkpoint. Returns it.

    Raises:
        CompressionError: if the checkpoint is from another network; `module` is then as it was.
    """
    checkpoint = read_checkpoint(path)
    require_match(module, checkpoint)
    carry_plan(module)
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"])
    return module


def read_checkpoint(path: Any) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(f"{path} cannot be read as a checkpoint ({brief(error)})") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), Mapping):
        raise CompressionError(f"{path} is not a Lightning checkpoint: it has no state_dict")
    return checkpoint


def require_match(module: nn.Module, checkpoint: Mapping[str, Any]) -> None:
    changes = changes_for_plan(module, checkpoint[KEY]).modules if KEY in checkpoint else {}
    prefixes = tuple(f"{name}." for name in changes)
    expected = {k: v for k, v in module.state_dict().items() if not f"{k}.".startswith(prefixes)}
    for name, layer in changes.items():
        expected |= layer.state_dict(prefix=f"{name}.")
    ours, theirs = (
        {name: tuple(getattr(value, "shape", ())) for name, value in state.items()}
        for state in (expected, current_keys(checkpoint["state_dict"], expected))
    )
    for name in (*ours, *theirs):
        if ours.get(name) != theirs.get(name):
            here, there = (
                f"has shape {s[name]}" if name in s else "is missing" for s in (ours, theirs)
            )
            raise CompressionError(
                f"the checkpoint is from another network than this {type(module).__name__}: "
                f"{name!r} {here} here, and {there} there"
            )
