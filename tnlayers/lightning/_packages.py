"""Lightning comes as two packages, and each one's `Trainer` takes only its own classes."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
from typing import TYPE_CHECKING, Any

from tnlayers._extras import require

_NAMES = ("pytorch_lightning", "lightning.pytorch")
_INSTALLED = [name for name in _NAMES if importlib.util.find_spec(name.partition(".")[0])]
PACKAGES: list[Any] = [*map(importlib.import_module, _INSTALLED)] or [require(_NAMES[0])]


def package_of(trainer: Any) -> Any:
    return next((own for own in PACKAGES if isinstance(trainer, own.Trainer)), PACKAGES[0])


def callbacks_of(trainer: Any, *kinds: str) -> list[Any]:
    """The trainer's callbacks of these classes, from whichever package it is."""
    classes = tuple(getattr(package_of(trainer).callbacks, kind) for kind in kinds)
    return [own for own in trainer.callbacks if isinstance(own, classes)]


class _ByTrainer:
    """A method of `LightningModule`, from the package of the module's trainer.

    A trainer compares a hook with its own package's, to see whether the user has overridden it.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: Any = None) -> Any:
        # The user's class may have further bases, which come after this one.
        bases = owner.__mro__[owner.__mro__.index(LightningModule) + 1 :]
        for base in bases:
            if self._name in vars(base) and not base.__module__.startswith((*_NAMES, "torch.")):
                return vars(base)[self._name].__get__(module, owner)
        package = package_of(None if module is None else vars(module).get("_trainer"))
        return getattr(package.LightningModule, self._name).__get__(module, owner)


def _methods() -> dict[str, _ByTrainer]:
    names = [name for name in dir(PACKAGES[0].LightningModule) if not name.startswith("_")]
    return {
        name: _ByTrainer(name)
        for name in names
        if all(
            inspect.isfunction(method := inspect.getattr_static(own.LightningModule, name, None))
            and method.__module__.startswith(f"{own.__name__}.core.")
            for own in PACKAGES
        )
        # It reads its caller's frame.
        and name != "save_hyperparameters"
    }


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningModule, Trainer
else:
    Trainer = PACKAGES[0].Trainer
    Callback, LightningModule = PACKAGES[0].Callback, PACKAGES[0].LightningModule
    if len(PACKAGES) > 1:
        Callback = type("Callback", tuple(own.Callback for own in PACKAGES), {})
        _bases = tuple(own.LightningModule for own in PACKAGES)
        LightningModule = type("LightningModule", _bases, _methods())

__all__ = ["PACKAGES", "Callback", "LightningModule", "Trainer", "callbacks_of", "package_of"]
