"""From a name or a folder to a pretrained model, and the preprocessing that belongs to it."""

from __future__ import annotations

import contextlib
import difflib
import importlib.util
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tnlayers._extras import require
from tnlayers.compress import CompressionError, load
from tnlayers.compress._errors import brief, raise_if_out_of_memory
from tnlayers.compress._libraries import MODULES, descriptions, library_of, open_pretrained
from tnlayers.compress._saving import MANIFEST

_FORMS = (
    "MODEL is a Hugging Face id (distilbert/distilgpt2), a timm id (timm/resnet18.a1_in1k), "
    "a torchvision name (resnet18) or a local folder"
)


@dataclass
class Pretrained:
    model: Any
    image_transform: Callable[[Any], Any] | None = None  # from one RGB image to a tensor
    tokenizer: Any = None
    audio_extractor: Any = None
    processor: Any = None  # what to save beside the model, so that the folder is enough to use it


def _with_preprocessing(model: Any, source: str) -> Pretrained:
    library = library_of(model)
    if library in (None, "diffusers"):
        return Pretrained(model)
    if library == "sentence_transformers":
        return Pretrained(model, tokenizer=model.tokenizer)
    if library == "timm":
        data = require("timm.data")
        return Pretrained(model, data.create_transform(**data.resolve_model_data_config(model)))
    if library == "torchvision":
        models = require("torchvision.models")
        name = source if source in models.list_models() else next(descriptions(model)).base["name"]
        return Pretrained(model, models.get_model_weights(name).DEFAULT.transforms())
    transformers = require("transformers")
    try:
        if model.main_input_name == "pixel_values":
            processor = transformers.AutoImageProcessor.from_pretrained(source)

            def transform(image: Any) -> Any:
                return processor(image, return_tensors="pt")["pixel_values"][0]

            return Pretrained(model, transform, processor=processor)
        if model.main_input_name in ("input_values", "input_features"):
            processor = extractor = transformers.AutoFeatureExtractor.from_pretrained(source)
            with contextlib.suppress(OSError, ValueError, TypeError):  # It adds the tokenizer.
                processor = transformers.AutoProcessor.from_pretrained(source)
            return Pretrained(model, audio_extractor=extractor, processor=processor)
        if model.main_input_name == "input_ids":
            tokenizer = transformers.AutoTokenizer.from_pretrained(source)
            # Without its files, a tokenizer may be built with no vocabulary instead of failing.
            if len(tokenizer) > len(tokenizer.all_special_ids):
                return Pretrained(model, tokenizer=tokenizer, processor=tokenizer)
    except (OSError, ValueError, TypeError):
        pass  # It is missed only if there is calibration to read, and reported then.
    return Pretrained(model)


def _from_config(source: str, config: Any, local: bool) -> Any:
    if "_class_name" in config and local:
        return open_pretrained(Path(source))
    if "architecture" in config and "model_type" not in config:
        prefix = "local-dir:" if local else "hf-hub:"
        return require("timm").create_model(prefix + source, pretrained=True)
    transformers = require("transformers")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    named = (getattr(transformers, name, None) for name in config.get("architectures") or ())
    models = (
        c for c in named if isinstance(c, type) and issubclass(c, transformers.PreTrainedModel)
    )
    cls: Any = next(models, transformers.AutoModel)
    model, info = cls.from_pretrained(source, trust_remote_code=False, output_loading_info=True)
    if info["missing_keys"]:
        raise CompressionError(
            f"{source} has no weights for {min(info['missing_keys'])!r} of a "
            f"{type(model).__name__}; give a complete checkpoint"
        )
    return model


def _from_folder(folder: Path) -> Any:
    if (folder / MANIFEST).exists():
        return load(folder)
    if (folder / MODULES).is_file():
        return open_pretrained(folder)
    if not (folder / "config.json").is_file():
        raise CompressionError(
            f"{folder} is not a model folder: it has no config.json. Give one that "
            "save_pretrained, timm or tnlayers wrote"
        )
    return _from_config(str(folder), json.loads((folder / "config.json").read_bytes()), True)


def _from_hub(name: str) -> Any:
    if importlib.util.find_spec("huggingface_hub") is None:
        require("timm" if name.startswith("timm/") else "transformers")
    fetch = require("huggingface_hub").hf_hub_download
    config = json.loads(Path(fetch(name, "config.json")).read_bytes())
    if "model_type" in config:
        with contextlib.suppress(OSError):  # Only a model of sentence-transformers has this file.
            fetch(name, MODULES)
            return require("sentence_transformers").SentenceTransformer(name, device="cpu")
    return _from_config(name, config, False)


def _from_name(name: str) -> Any:
    """A name without an owner: torchvision's, then timm's, then an old-style Hugging Face id."""
    known: list[str] = []
    if importlib.util.find_spec("torchvision") is not None:
        models = require("torchvision.models")
        known += models.list_models(module=models)
        if name in known:
            return models.get_model(name, weights="DEFAULT")
    if importlib.util.find_spec("timm") is not None:
        timm = require("timm")
        known += [*timm.list_models(), *timm.list_pretrained()]
        if name in known:
            return timm.create_model(name, pretrained=True)
    try:
        return _from_hub(name)
    except (ImportError, OSError, ValueError) as error:
        near = difflib.get_close_matches(name, known, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        hint = hint if known else ' For image models: pip install "tnlayers[vision]".'
        raise CompressionError(f"no model or folder is named {name!r}.{hint} {_FORMS}") from error


def open_model(name: str) -> Pretrained:
    path = Path(name).expanduser()
    if path.is_file():
        raise CompressionError(
            f"{name} is a file, and weights alone do not say how to build their model. Load them "
            f"in Python, and call tnlayers.compress_model. {_FORMS}"
        )
    try:
        if path.is_dir():
            name, model = str(path), _from_folder(path)
        elif name.startswith((".", "/", "~")) or name.count("/") > 1:
            raise CompressionError(f"the folder {name} does not exist. {_FORMS}")
        elif "/" in name:
            name = name.removeprefix("hf-hub:").removeprefix("hf_hub:")
            model = _from_hub(name)
        else:
            model = _from_name(name)
        return _with_preprocessing(model.eval(), name)
    except (CompressionError, ImportError):
        raise
    except Exception as error:
        raise_if_out_of_memory(error)
        raise CompressionError(f"could not load {name!r} ({brief(error)}). {_FORMS}") from error
