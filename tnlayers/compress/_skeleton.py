"""Building a known architecture without its weights, from a description in plain data."""

from __future__ import annotations

import contextlib
import itertools
import json
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress import _sequential
from tnlayers.compress._batches import tensors_in
from tnlayers.compress._errors import CompressionError

Base = dict[str, Any]
Configs = dict[str, Any]  # by file name

CONFIG_FILES = ("config.json", "generation_config.json")
# Any other value could name code to download, or a file to unpickle.
_ATTENTION = (None, "eager", "sdpa", "flex_attention", "flash_attention_2", "flash_attention_3")
_OPTIONS = {"num_classes", "in_chans", "global_pool", "img_size", "aux_logits", "init_weights"}
_CODE_KEYS = (
    "auto_map",
    "attn_implementation",
    "_attn_implementation",
    "_attn_implementation_internal",
    "experts_implementation",
    "_experts_implementation",
    "_experts_implementation_internal",
)


def _transformers_descriptions(model: Any) -> Iterator[tuple[Base, Configs]]:
    config = json.loads(model.config.to_json_string(use_diff=False))
    config.pop("_name_or_path", None)
    configs = {"config.json": config | {"architectures": [type(model).__name__]}}
    if model.can_generate() and getattr(model, "generation_config", None) is not None:
        configs["generation_config.json"] = json.loads(model.generation_config.to_json_string())
    attention = model.config._attn_implementation
    yield (
        {"name": type(model).__name__, "attention": attention if attention in _ATTENTION else None},
        configs,
    )


def _timm_descriptions(model: Any) -> Iterator[tuple[Base, Configs]]:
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
            yield {"name": name, "options": options}, {"config.json": config}


def _torchvision_descriptions(model: Any) -> Iterator[tuple[Base, Configs]]:
    models = require("torchvision.models")
    widths = [getattr(m, "out_features", getattr(m, "out_channels", None)) for m in model.modules()]
    options = {"num_classes": next(width for width in reversed(widths) if width)}
    if hasattr(model, "aux_logits"):
        options |= {"aux_logits": model.aux_logits, "init_weights": False}
    # Nor does torchvision record a name: each builder of the same family is tried.
    for name in models.list_models(module=models):
        if models.get_model_builder(name).__module__ == type(model).__module__:
            yield {"name": name, "options": options}, {}


def descriptions(model: nn.Module) -> Iterator[tuple[Base, Configs]]:
    """Descriptions that may rebuild `model`; none for a class of the user's own."""
    library = library_of(model)
    with contextlib.suppress(AttributeError, KeyError, StopIteration):
        if type(model) is nn.Sequential:
            base = {"library": "torch", "name": "Sequential", **_sequential.describe(model)}
            yield json.loads(json.dumps(base, default=str)), {}
        for base, configs in _DESCRIBE[library](model) if library else ():
            yield json.loads(json.dumps([{"library": library, **base}, configs], default=str))


def library_of(model: nn.Module) -> str | None:
    package = type(model).__module__.partition(".")[0]
    return package if package in _DESCRIBE else None


_DESCRIBE = {
    "transformers": _transformers_descriptions,
    "timm": _timm_descriptions,
    "torchvision": _torchvision_descriptions,
}


def _without_code(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    return {key: _without_code(value) for key, value in config.items() if key not in _CODE_KEYS}


def _builder(base: Base, configs: Configs) -> Callable[[], nn.Module]:
    library, name, options = base["library"], base["name"], base.get("options", {})
    if library == "torch":
        return lambda: _sequential.build(base)
    unknown = CompressionError(
        f"{library} model {name!r} is not one that tnlayers can build with the installed packages; "
        "upgrade that package, or pass model= with a fresh instance"
    )
    if (
        library not in _DESCRIBE
        or set(options) - _OPTIONS
        or base.get("attention") not in _ATTENTION
    ):
        raise unknown
    if library == "torchvision":
        models = require("torchvision.models")
        if name not in models.list_models(module=models):
            raise unknown
        return lambda: models.get_model(name, weights=None, **options)
    package = require(library)
    if library == "timm":
        if name not in package.list_models():
            raise unknown
        saved = configs["config.json"]["pretrained_cfg"]
        fields = package.models.PretrainedCfg.__dataclass_fields__
        settings = {
            k: tuple(v) if isinstance(v, list) and k != "label_names" else v
            for k, v in saved.items()
            if k in fields
        }
        return lambda: package.create_model(
            name, pretrained=False, pretrained_cfg=settings, **options
        )
    cls = getattr(package, name, None)
    if not (isinstance(cls, type) and issubclass(cls, package.PreTrainedModel)):
        raise unknown

    def build() -> nn.Module:
        config = cls.config_class.from_dict(_without_code(configs["config.json"]))  # type: ignore[attr-defined]
        config._attn_implementation = base["attention"]
        model = cls(config)
        if "generation_config.json" in configs:
            model.generation_config = package.GenerationConfig.from_dict(
                configs["generation_config.json"]
            )
        return model

    return build


@contextlib.contextmanager
def _parameters_on_meta() -> Iterator[None]:
    thread = threading.get_ident()

    def move(module: nn.Module, name: str, parameter: nn.Parameter) -> nn.Parameter | None:
        if threading.get_ident() != thread or parameter.is_meta:
            return None
        return nn.Parameter(parameter.detach().to("meta"), parameter.requires_grad)

    with nn.modules.module.register_module_parameter_registration_hook(move):  # type: ignore[arg-type]
        yield


def build_skeleton(base: Base, configs: Configs, stored: Callable[[str], bool]) -> nn.Module:
    """The architecture, with no memory behind its parameters or the buffers that are `stored`."""
    build = _builder(base, configs)
    with warnings.catch_warnings(), torch.random.fork_rng([]):
        warnings.simplefilter("ignore")
        with contextlib.suppress(RuntimeError, NotImplementedError), torch.device("meta"):
            model = build()
            loose = [v for m in model.modules() for k, v in vars(m).items() if k[0] != "_"]
            if next(tensors_in(loose), None) is None and all(
                stored(n) for n, _ in model.named_buffers()
            ):
                return model
        # This constructor computes with tensors, or makes some that no file holds.
        with _parameters_on_meta():
            return build()
