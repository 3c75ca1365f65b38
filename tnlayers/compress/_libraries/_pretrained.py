"""Folders that a library writes and reads by itself."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path
from typing import Any

from torch import nn

from tnlayers._extras import require
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries import _diffusers, _transformers
from tnlayers.compress._libraries._architecture import library_of
from tnlayers.compress._libraries._description import Description

MODULES = "modules.json"  # It marks a folder of sentence-transformers.


def is_sentence_model(model: nn.Module) -> bool:
    """Whether it is a chain of sentence-transformers' modules, which saves each in its own way."""
    return library_of(model) == "sentence_transformers" and isinstance(model, nn.Sequential)


def weights_stem(model: nn.Module) -> str:
    return "diffusion_pytorch_model" if library_of(model) == "diffusers" else "model"


def _open_sentence_model(folder: Path) -> nn.Module:
    package = require("sentence_transformers")
    for module in json.loads((folder / MODULES).read_bytes()):
        if not module["type"].startswith("sentence_transformers."):
            raise CompressionError(
                f"{folder} names the module {module['type']!r}, which is code of someone else; "
                "open it with SentenceTransformer, after importing tnlayers"
            )
    kind = None
    with contextlib.suppress(OSError, KeyError):
        kind = json.loads((folder / "config_sentence_transformers.json").read_bytes())["model_type"]
    cls = getattr(
        package, kind if kind in ("CrossEncoder", "SparseEncoder") else "SentenceTransformer"
    )
    return cls(str(folder), device="cpu", trust_remote_code=False, local_files_only=True)


def open_pretrained(folder: Path) -> nn.Module:
    """By the loader of the folder's own library, which runs no code from the folder."""
    if (folder / MODULES).is_file():
        return _open_sentence_model(folder)
    config = json.loads((folder / "config.json").read_bytes())
    if "_class_name" in config:
        library, name = "diffusers", config["_class_name"]
        cls = _diffusers.model_class(name)
    elif "model_type" not in config:
        return require("timm").create_model(f"local-dir:{folder}", pretrained=True)
    else:
        library, name = "transformers", (config.get("architectures") or [None])[0]
        cls = _transformers.model_class(name)
    if cls is None:
        raise Description({"library": library, "name": name}, {}).unknown()
    return cls.from_pretrained(str(folder), use_safetensors=True)


def tokenized(model: Any, batch: Any) -> Any:
    """A model of sentence-transformers brings its own tokenizer, and so takes strings."""
    texts = [batch] if isinstance(batch, str) else batch
    is_text = (
        isinstance(texts, list | tuple) and texts and all(isinstance(own, str) for own in texts)
    )
    if not is_text or not is_sentence_model(model):
        return batch
    return dict((getattr(model, "preprocess", None) or model.tokenize)(list(texts)))
