"""timm."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from torch import nn

from tnlayers._extras import require
from tnlayers.compress._blame import by_model, is_ours
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries._description import Builder, ConfigOption, Description

# On a model: the constructor's arguments that `write_config` changed.
_MODEL_ARGS = "_tnlayers_model_args"


def _recorded_arguments(model: Any) -> dict[str, Any]:
    """Those of the constructor's arguments that timm has noted, and that JSON can hold."""
    recorded: Any = getattr(require("timm.models"), "get_model_args", lambda model: {})(model)
    arguments = {}
    for name, value in recorded.items():
        with contextlib.suppress(TypeError, ValueError):
            arguments[name] = json.loads(json.dumps(value))
    return arguments


def describe(model: Any) -> Iterator[Description]:
    settings = {k: v for k, v in preprocessing(model).items() if k not in ("file", "state_dict")}
    if (name := settings.get("architecture")) is None:  # `create_model` did not build it.
        return
    classes = {"num_classes": model.num_classes} if hasattr(model, "num_classes") else {}
    config = {"architecture": name, **classes, "pretrained_cfg": settings}
    model_args = _recorded_arguments(model) | getattr(model, _MODEL_ARGS, {})
    if model_args:
        config["model_args"] = model_args
    # Older versions of timm record no arguments, so the usual ones are read back too.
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
            options = {**classes, **dict(chosen), **model_args}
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
    return lambda: by_model(
        timm.create_model, name, pretrained=False, pretrained_cfg=settings, **options
    )


def preprocessing(model: nn.Module) -> Mapping[str, Any]:
    """What a timm model states of its images, such as `input_size` and `std`; else nothing."""
    return getattr(model, "pretrained_cfg", None) or {}


def config_options(model: Any, widths: Sequence[int]) -> Iterator[ConfigOption]:
    """timm has one such argument, and does not record its value, which the layers' shapes show."""
    linear = (module for module in model.modules() if isinstance(module, nn.Linear))
    ratios = {m.in_features / m.out_features for m in linear if m.in_features in widths}
    for ratio in sorted(ratios, reverse=True)[:3]:
        yield ConfigOption("mlp_ratio", functools.partial(_scaled_ratio, ratio))


def head_options(model: Any, counts: Collection[int]) -> dict[str, int]:
    """With fewer heads, timm makes each one wider."""
    return {}


def depth_options(model: Any, blocks: int) -> Iterator[Callable[[int], dict[str, Any]]]:
    yield lambda depth: {"depth": depth}


def _scaled_ratio(ratio: float, share: float) -> float:
    return ratio * share * (1 + 1e-9)  # Its product with a width is rounded down.


def build_with(model: Any, values: Mapping[str, Any]) -> nn.Module:
    def build(description: Description, more: Mapping[str, Any]) -> nn.Module:
        base = description.base | {"library": "timm", "options": description.options | dict(more)}
        return builder(description._replace(base=base))()

    shapes = {name: tensor.shape for name, tensor in model.state_dict().items()}
    for description in describe(model):
        try:
            plain = build(description, {})
        except TypeError as error:  # The constructor does not take a guessed argument.
            if is_ours(error):
                raise
            continue
        if shapes == {name: tensor.shape for name, tensor in plain.state_dict().items()}:
            return build(description, values)
    raise CompressionError("this model differs from what timm builds")


def write_config(model: Any, values: Mapping[str, Any]) -> None:
    vars(model)[_MODEL_ARGS] = dict(values)
