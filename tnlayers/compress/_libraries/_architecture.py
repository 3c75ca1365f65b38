"""Describing a known architecture, and building it again without its weights."""

from __future__ import annotations

import contextlib
import json
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from tnlayers.compress._blame import is_ours
from tnlayers.compress._errors import LimitError
from tnlayers.compress._libraries import _diffusers, _timm, _torch, _torchvision, _transformers
from tnlayers.compress._libraries._construction import Construction, without_warnings
from tnlayers.compress._libraries._description import Description
from tnlayers.compress._trees import tensors_in

_MOST_COMPUTED = 2**31  # entries of the tensors that a constructor has to compute
_LIBRARIES: dict[str, Any] = {
    "torch": _torch,
    "transformers": _transformers,
    "timm": _timm,
    "diffusers": _diffusers,
    "torchvision": _torchvision,
}


def library_of(model: nn.Module) -> str | None:
    """The library of pretrained models that defines this one's class."""
    package = type(model).__module__.partition(".")[0]
    is_known = package in _LIBRARIES or package == "sentence_transformers"
    return package if is_known and package != "torch" else None


def descriptions(model: nn.Module) -> Iterator[Description]:
    """Descriptions that may rebuild `model`; none for a class of the user's own."""
    library = "torch" if type(model) is nn.Sequential else library_of(model)
    if library not in _LIBRARIES:
        return
    for base, configs in _LIBRARIES[library].describe(model):
        as_saved = json.dumps([{"library": library, **base}, configs], default=str)
        yield Description(*json.loads(as_saved))


@contextlib.contextmanager
def _parameters_on_meta() -> Iterator[None]:
    thread = threading.get_ident()

    def move(module: nn.Module, name: str, parameter: nn.Parameter) -> nn.Parameter | None:
        if threading.get_ident() != thread or parameter.is_meta:
            return None
        return nn.Parameter(parameter.detach().to("meta"), parameter.requires_grad)

    with nn.modules.module.register_module_parameter_registration_hook(move):  # type: ignore[arg-type]
        yield


def _loose_tensors(model: nn.Module) -> list[torch.Tensor]:
    return list(tensors_in([v for m in model.modules() for k, v in vars(m).items() if k[0] != "_"]))


def build_architecture(
    description: Description, is_stored: Callable[[str], bool], most_tensors: float = math.inf
) -> nn.Module:
    """The model, with no memory behind its parameters, or behind the buffers that a file holds."""
    if description.base["library"] not in _LIBRARIES:
        raise description.unknown()
    build = _LIBRARIES[description.base["library"]].builder(description)
    with without_warnings():
        try:
            with Construction(most_tensors), torch.device("meta"):
                model = build()
        except RuntimeError as error:  # This constructor computes with tensors.
            if is_ours(error):
                raise
        else:
            loose = _loose_tensors(model)
            if not loose and all(is_stored(name) for name, _ in model.named_buffers()):
                return model
            if sum(own.numel() for own in (*loose, *model.buffers())) > _MOST_COMPUTED:
                raise LimitError(
                    f"its config asks for buffers above the limit of {_MOST_COMPUTED:,} numbers"
                )
        with Construction(most_tensors), _parameters_on_meta():
            return build()
