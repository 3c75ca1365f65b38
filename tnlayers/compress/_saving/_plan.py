"""The *plan*: which modules a library's loader has to put into a model before it reads the weights.

It stands in the library's own `config.json`. A loader that knows nothing of it meets
*placeholders*: empty tensors under the names of the dense weights, whose shape makes it raise.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers.compress._edits import tnlayers_modules
from tnlayers.compress._errors import CompressionError, WrongModelError, brief
from tnlayers.compress._saving._limits import require_small_json
from tnlayers.compress._saving._manifest import FORMAT_VERSION, plain_settings, require_version
from tnlayers.compress._saving._stored_edits import changes_to_match, describe_layers
from tnlayers.nn import FactorizedLayer, FactorizedRNN
from tnlayers.nn._attention import SplitAttention
from tnlayers.nn._experts import ExpertStack
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._removed import RemovedBranch

PLAN_KEY = "_tnlayers"
# transformers looks for the weights under this name, and so raises even where shapes may differ.
TRIPWIRE = {"transformers_weights": "this-model-needs-import-tnlayers.safetensors"}


def make_plan(model: nn.Module) -> dict[str, Any] | None:
    """`None` for a model that is just as its library builds it."""
    layers = describe_layers(model)
    return {"format_version": FORMAT_VERSION, "layers": layers} if layers else None


def stored_plan(folder: Path) -> dict[str, Any] | None:
    require_small_json(folder / "config.json")
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return json.loads((folder / "config.json").read_bytes()).get(PLAN_KEY)
    return None


def placeholders(model: nn.Module) -> dict[str, torch.Tensor]:
    names = []
    for module, known_as in tnlayers_modules(model).items():
        if isinstance(module, ExpertStack):
            names += known_as
        elif isinstance(module, FactorizedLayer | Hosted):
            names += [f"{name}.weight" for name in known_as]
        elif isinstance(module, RemovedBranch):
            names += [f"{name}.{own}" for name in known_as for own in module.original_names()]
        elif isinstance(module, FactorizedRNN):
            names += [f"{name}.weight_ih_l0" for name in known_as]
        elif isinstance(module, SplitAttention):
            names += [f"{name}.in_proj_weight" for name in known_as]
    return {name: torch.empty(0, device="cpu") for name in names}


def require_plain_factors(model: nn.Module, takes_adapters: bool = False) -> None:
    """No plan describes a layer whose factors another library has replaced by its own modules.

    With `takes_adapters`, an adapter may hold a whole layer, as it does in the instance that loads.
    """
    layers = (own for own in model.modules() if isinstance(own, FactorizedLayer))
    factors = {part for layer in layers for part in layer.modules()}
    for name, module in model.named_modules():
        package = type(module).__module__
        if package.startswith("peft.tuners") and (module in factors or not takes_adapters):
            raise CompressionError(
                f"{name!r} holds an adapter; save the adapter with peft's save_pretrained, or call "
                "merge_and_unload first"
            )
        if package.startswith(("torch.ao.nn.quantized", "optimum.quanto")):
            raise CompressionError(
                f"{name!r} was quantized by {package.partition('.nn')[0]}, whose layers cannot be "
                "saved here; save the model first and quantize it after loading, or quantize it "
                "with torchao, whose weights can be saved"
            )


def apply_settings(model: nn.Module, settings: Mapping[str, Mapping[str, Any]]) -> None:
    """Set the plain attributes, such as a norm's `eps`, that the user had changed."""
    modules = dict(model.named_modules())
    for name in settings.keys() & modules.keys():
        for key in settings[name].keys() & plain_settings(modules[name]).keys():
            value = settings[name][key]
            setattr(modules[name], key, tuple(value) if isinstance(value, list) else value)


def apply_plan(model: nn.Module, plan: Mapping[str, Any], source: Any) -> None:
    """Give a freshly built model the saved modules, with no values yet."""
    try:
        require_version(plan["format_version"], source)
        changes_to_match(model, plan["layers"]).in_place(model)
        apply_settings(model, plan.get("settings", {}))
    except WrongModelError as error:
        raise CompressionError(
            f"{source} holds a compressed model that does not fit this {type(model).__name__}: "
            f"{error}. Open it with tnlayers.load, and change it afterwards"
        ) from None
    except CompressionError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise CompressionError(
            f"no model could be built from {source} ({brief(error)}). Either its config is "
            "damaged, or tnlayers is at fault"
        ) from error
