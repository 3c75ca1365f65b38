"""The models of diffusers."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from tnlayers._extras import require
from tnlayers.compress._blame import by_model
from tnlayers.compress._libraries._description import Builder, Description


def describe(model: Any) -> Iterator[Description]:
    if not hasattr(model, "to_json_string"):  # It is a part of a model.
        return
    config = json.loads(model.to_json_string())
    config.pop("_name_or_path", None)
    yield Description({"name": type(model).__name__}, {"config.json": config})


def model_class(name: Any) -> Any:
    """The class of this name, or `None` if diffusers has no such model."""
    diffusers = require("diffusers")
    cls = getattr(diffusers, name, None) if isinstance(name, str) else None
    return cls if isinstance(cls, type) and issubclass(cls, diffusers.ModelMixin) else None


def builder(description: Description) -> Builder:
    cls = model_class(description.base["name"])
    if cls is None or description.options:
        raise description.unknown()
    return lambda: by_model(cls.from_config, description.configs["config.json"])
