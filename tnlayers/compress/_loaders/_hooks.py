"""Running a function when a module has been imported, without importing it."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from tnlayers.compress._errors import brief
from tnlayers.compress._loaders import (
    _diffusers,
    _hub_mixin,
    _lightning,
    _opacus,
    _peft,
    _sentence,
    _timm,
    _transformers,
)

_PATCHES: dict[str, Callable[[Any], None]] = {
    "transformers.configuration_utils": _transformers.patch_config,
    "transformers.modeling_utils": _transformers.patch_model,
    "transformers.models.auto.auto_factory": _transformers.patch_auto,
    "diffusers.models.modeling_utils": _diffusers.patch,
    "huggingface_hub.hub_mixin": _hub_mixin.patch,
    "timm.models": _timm.patch,
    "sentence_transformers.base.modules.module": _sentence.patch,
    "sentence_transformers.models.Module": _sentence.patch,  # its place in older versions
    "opacus.grad_sample.grad_sample_module": _opacus.patch,
    "peft.tuners.tuners_utils": _peft.patch,
    "pytorch_lightning.trainer.connectors.checkpoint_connector": _lightning.patch,
    "lightning.pytorch.trainer.connectors.checkpoint_connector": _lightning.patch,
}


def _patch(name: str, module: ModuleType) -> None:
    try:
        _PATCHES[name](module)
    except (AttributeError, KeyError) as error:
        # The import must go on. A compressed folder then makes that loader raise.
        warnings.warn(
            f"tnlayers does not know this version of {name} ({brief(error)}); use tnlayers.save "
            "and tnlayers.load for compressed models",
            stacklevel=2,
        )


class _PatchingLoader:
    """Stands in for a module's loader until that module has run."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec = spec
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        _patch(self._spec.name, module)


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _PATCHES:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                if hasattr(spec.loader, "exec_module"):
                    spec.loader = _PatchingLoader(spec)  # type: ignore[assignment]
                return spec
        return None


@functools.cache
def install_hooks() -> None:
    sys.meta_path.insert(0, _Finder())
    for name in _PATCHES:
        if sys.modules.get(name) is not None:
            _patch(name, sys.modules[name])
