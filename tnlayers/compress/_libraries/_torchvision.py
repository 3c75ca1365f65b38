"""torchvision. It records neither a model's name nor its arguments, so both are guessed."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from torch import nn

from tnlayers._extras import require
from tnlayers.compress._blame import by_model
from tnlayers.compress._libraries._description import Builder, Description
from tnlayers.compress._modules import put_in


def _class_counts(model: nn.Module) -> list[int]:
    """The number of classes is the width of one of the last layers, or a detector's own note."""
    noted: list[Any] = [
        m.num_classes for m in model.modules() if isinstance(getattr(m, "num_classes", 0.0), int)
    ]
    noted += [m.num_columns for m in model.modules() if getattr(m, "num_columns", 4) != 4]
    widths = [getattr(m, "out_features", getattr(m, "out_channels", None)) for m in model.modules()]
    heads: list[Any] = [m.cls_score for m in model.modules() if hasattr(m, "cls_score")]
    scores = [head.out_features for head in heads if hasattr(head, "out_features")]
    last = [width for width in reversed(widths) if width][:1]
    return list(dict.fromkeys([*scores, *noted, *last]))


def describe(model: Any) -> Iterator[Description]:
    models = require("torchvision.models")
    for name in models.list_models():
        build = models.get_model_builder(name)
        if build.__module__ != type(model).__module__:
            continue
        options: dict[str, Any] = {}
        if hasattr(model, "aux_logits"):
            options |= {"aux_logits": model.aux_logits, "init_weights": False}
        if hasattr(model, "aux_classifier"):
            options["aux_loss"] = model.aux_classifier is not None
        if "weights_backbone" in inspect.signature(build).parameters:
            options["weights_backbone"] = None
        # With pretrained weights, a detector's builder freezes the norms of its backbone.
        is_frozen = any(type(m).__name__ == "FrozenBatchNorm2d" for m in model.modules())
        base = {"name": name} | ({"frozen_norms": True} if is_frozen else {})
        for count in _class_counts(model):
            yield Description(base | {"options": options | {"num_classes": count}}, {})
        yield Description(base | {"options": options}, {})


def _with_frozen_norms(model: nn.Module) -> nn.Module:
    frozen = require("torchvision.ops").FrozenBatchNorm2d
    for name, module in list(model.named_modules()):
        if type(module) is nn.BatchNorm2d:
            put_in(model, {name: frozen(module.num_features, module.eps)})
    return model


def builder(description: Description) -> Builder:
    models = require("torchvision.models")
    name, options = description.base["name"], description.options
    if name not in models.list_models():
        raise description.unknown()
    if "weights_backbone" in inspect.signature(models.get_model_builder(name)).parameters:
        options = options | {"weights_backbone": None}  # The default is a download.

    def build() -> nn.Module:
        model = by_model(models.get_model, name, weights=None, **options)
        return _with_frozen_norms(model) if description.base.get("frozen_norms") else model

    return build
