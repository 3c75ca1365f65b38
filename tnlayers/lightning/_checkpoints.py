"""Modules that write the compression plan to their checkpoints, and open those of any stage."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress import CompressionError
from tnlayers.compress._training import (
    KEY,
    History,  # noqa: F401  Released pickles of a module name it here.
    brief,
    changes_for_plan,
    current_keys,
    raise_if_out_of_memory,
    read_plan,
    write_plan,
)
from tnlayers.lightning import _packages as pl

_M = TypeVar("_M", bound=pl.LightningModule)


class Compressible(pl.LightningModule):
    """A `LightningModule` whose own `load_from_checkpoint` opens a checkpoint of any stage.

    Derive your module from it. If you override the two hooks below, call `super()`.
    """

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        write_plan(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        read_plan(self, checkpoint)
        super().on_load_checkpoint(checkpoint)


@dataclass(eq=False)
class _Hook:
    """Stands in for one of a module's two hooks. Unlike a closure, it survives copy and pickle."""

    module: Any
    saves: bool

    def __call__(self, checkpoint: dict[str, Any]) -> None:
        cls = type(self.module)
        (write_plan if self.saves else read_plan)(self.module, checkpoint)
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
    module.configure_model()  # It may build the network, and must bear a second call.
    require_match(module, checkpoint)
    carry_plan(module)
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"])
    return module


def read_checkpoint(path: Any) -> dict[str, Any]:
    try:
        is_url = isinstance(path, str) and "://" in path
        with require("fsspec").open(path, "rb") if is_url else nullcontext(path) as file:
            checkpoint = torch.load(file, "cpu", weights_only=True)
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
