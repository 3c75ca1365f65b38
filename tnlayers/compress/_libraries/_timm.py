"""timm."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from torch import nn

from tnlayers._extras import require
from tnlayers.compress._libraries._description import Builder, Description


def describe(model: Any) -> Iterator[Description]:
    settings = {k: v for k, v in model.pretrained_cfg.items() if k not in ("file", "state_dict")}
    name = settings["architecture"]
    config = {"architecture": name, "num_classes": model.num_classes, "pretrained_cfg": settings}
    # timm does not record the arguments that it was given, so the usual ones are read back.
    pool = getattr(model, "global_pool", None)
    found = {
        "in_chans": next(
            (m.in_channels for m in model.modules() if hasattr(m, "in_channels")), None
        ),
        "global_pool": pool if isinstance(pool, str) else getattr(pool, "pool_type", None),
        "img_size": getattr(getattr(model, "patch_embed", None), "img_size", None),
    }
    known = [(key, value) for key, value in found.items() if value is not None]
    for count in range(len(known) + 1):
        for chosen in itertools.combinations(known, count):
            options = {"num_classes": model.num_classes, **dict(chosen)}
            yield Description({"name": name, "options": options}, {"config.json": config})


def builder(description: Description) -> Builder:
    timm, name, options = require("timm"), description.base["name"], description.options
    if name not in timm.list_models():
        raise description.unknown()
    saved = description.configs["config.json"]["pretrained_cfg"]
    settings = {
        key: tuple(value) if isinstance(value, list) and key != "label_names" else value
        for key, value in saved.items()
        if key in timm.models.PretrainedCfg.__dataclass_fields__
    }
    return lambda: timm.create_model(name, pretrained=False, pretrained_cfg=settings, **options)


def preprocessing(model: nn.Module) -> Mapping[str, Any]:
    """What a timm model states of its images, such as `input_size` and `std`; else nothing."""
    return getattr(model, "pretrained_cfg", None) or {}
