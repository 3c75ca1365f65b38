"""The Hugging Face Hub, and the tokenizer and processor files that lie beside a model."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

from tnlayers._extras import require
from tnlayers.compress._libraries._timm import preprocessing

# On a model that `load` read: its folder.
SOURCE = "_tnlayers_source"
_PROCESSOR_FILES = (
    "tokenizer*.json",
    "tokenizer.model",
    "*.spm",
    "spiece.model",
    "sentencepiece*.model",
    "spm.model",
    "vocab*.json",
    "vocab.txt",
    "merges.txt",
    "bpe.codes",
    "normalizer.json",
    "added_tokens.json",
    "special_tokens_map.json",
    "chat_template.*",
    "*processor_config.json",
)


def is_hub_id(name: Any) -> bool:
    """Whether it reads as `owner/model`, and is no path here."""
    is_shaped = isinstance(name, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)
    return bool(is_shaped) and not Path(name).exists()


def hub_id(model: nn.Module) -> str | None:
    """The id that a transformers or timm model was downloaded by."""
    name = getattr(model, "name_or_path", None) or preprocessing(model).get("hf_hub_id")
    return name if is_hub_id(name) else None


def download(name: str, revision: str | None, patterns: Sequence[str] | None = None) -> Path:
    """A repository's files that match `patterns`; by default all but pickles and other formats."""
    others = ["*.bin", "*.pt", "*.pth", "*.h5", "*.msgpack", "*.onnx", "*.gguf"]
    fetch = require("huggingface_hub").snapshot_download
    return Path(fetch(name, revision=revision, allow_patterns=patterns, ignore_patterns=others))


def processor_files_in(folder: Path) -> list[Path]:
    found = {path for pattern in _PROCESSOR_FILES for path in folder.glob(pattern)}
    return sorted(path for path in found if path.is_file())


def _source_folder(model: Any) -> Path | None:
    source = vars(model).get(SOURCE) or getattr(model, "name_or_path", None)
    if not isinstance(source, str) or not source:
        return None
    if Path(source).is_dir():
        return Path(source)
    try:
        hub, revision = require("huggingface_hub"), getattr(model.config, "_commit_hash", None)
        # Only a model that came from the Hub is looked for there.
        if isinstance(hub.try_to_load_from_cache(source, "config.json", revision=revision), str):
            return download(source, revision, ["config.json", *_PROCESSOR_FILES])
    except Exception:  # The Hub may be out of reach, and the model is worth saving without them.
        return None
    return None


def processor_files(model: Any) -> list[Path]:
    """The tokenizer and the processor of the place that the model came from."""
    folder = _source_folder(model)
    if folder is None:
        return []
    with contextlib.suppress(OSError, ValueError, KeyError, AttributeError):
        if (
            json.loads((folder / "config.json").read_bytes())["vocab_size"]
            != model.config.vocab_size
        ):
            return []  # Tokens were added since, which that tokenizer does not know.
    return processor_files_in(folder)
