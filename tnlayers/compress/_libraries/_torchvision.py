"""torchvision's classifiers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from tnlayers._extras import require
from tnlayers.compress._libraries._description import Builder, Description


def describe(model: Any) -> Iterator[Description]:
    models = require("torchvision.models")
    widths = [getattr(m, "out_features", getattr(m, "out_channels", None)) for m in model.modules()]
    options = {"num_classes": next(width for width in reversed(widths) if width)}
    if hasattr(model, "aux_logits"):
        options |= {"aux_logits": model.aux_logits, "init_weights": False}
    # Nor does torchvision record a name: each builder of the same family is tried.
    for name in models.list_models(module=models):
        if models.get_model_builder(name).__module__ == type(model).__module__:
            yield Description({"name": name, "options": options}, {})


def builder(description: Description) -> Builder:
    models = require("torchvision.models")
    name, options = description.base["name"], description.options
    if name not in models.list_models(module=models):
        raise description.unknown()
    return lambda: models.get_model(name, weights=None, **options)
