"""Folders that a library writes and reads by itself."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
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


def takes_pairs(model: nn.Module) -> bool:
    is_cross_encoder = any(cls.__name__ == "CrossEncoder" for cls in type(model).__mro__)
    return is_cross_encoder and is_sentence_model(model)


def _are_texts(values: Any) -> bool:
    is_list = isinstance(values, list | tuple) and bool(values)
    return is_list and all(isinstance(own, str) for own in values)


def _as_pair(value: Any) -> tuple[str, ...] | None:
    """Two texts, which a label may follow."""
    entries = list(value.values()) if isinstance(value, Mapping) else value
    if not isinstance(entries, list | tuple):
        return None
    texts = tuple(own for own in entries if isinstance(own, str))
    return texts if len(texts) == 2 else None


def _pairs(batch: Any) -> list[Any] | None:
    """One pair, a list of them, or the two columns that a loader's collation makes of them."""
    if (pair := _as_pair(batch)) is not None:
        return [pair]
    entries = list(batch.values()) if isinstance(batch, Mapping) else batch
    if not isinstance(entries, list | tuple) or not entries:
        return None
    if not isinstance(batch, Mapping) and all(pairs := list(map(_as_pair, entries))):
        return pairs
    columns = list(filter(_are_texts, entries))
    return list(zip(*columns, strict=False)) if len(columns) == 2 else None


def tokenized(model: Any, batch: Any) -> Any:
    """A model of sentence-transformers brings its own tokenizer, and so takes strings."""
    if not is_sentence_model(model):
        return batch
    texts = [batch] if isinstance(batch, str) else batch
    inputs = _pairs(batch) if takes_pairs(model) else None
    if inputs is None and not _are_texts(texts):
        return batch
    return dict((getattr(model, "preprocess", None) or model.tokenize)(inputs or list(texts)))
