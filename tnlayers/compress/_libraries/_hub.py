"""The Hugging Face Hub, and the tokenizer and processor files that lie beside a model."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from torch import nn

from tnlayers._extras import require
from tnlayers.compress._blame import by_model, is_ours
from tnlayers.compress._errors import brief
from tnlayers.compress._libraries._timm import preprocessing

# On a model: the folder that it was read from, or the options that it was downloaded with.
SOURCE = "_tnlayers_source"
_TOKENIZER_NAMES = (
    "tokenizer.json tokenizer_config.json tokenizer.model spiece.model spm.model source.spm "
    "target.spm sentencepiece.model sentencepiece.bpe.model vocab.json vocab.txt merges.txt "
    "bpe.codes normalizer.json added_tokens.json special_tokens_map.json chat_template.jinja "
    "chat_template.json additional_chat_templates/*.jinja"
)
_EXTRACTOR_NAMES = "preprocessor_config.json processor_config.json video_preprocessor_config.json"
# Loaders read the files of one kind together, so two origins must not mix in it.
PROCESSOR_KINDS = _TOKENIZER_NAMES.split(), _EXTRACTOR_NAMES.split()
_PROCESSOR_FILES = (
    *(name for kind in PROCESSOR_KINDS for name in kind),
    *("tokenizer*.json", "*.spm", "sentencepiece*.model", "vocab*.json", "*processor_config.json"),
)


def is_hub_id(name: Any) -> bool:
    """Whether it reads as `owner/model`, and is no path here."""
    is_shaped = isinstance(name, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)
    return bool(is_shaped) and not Path(name).exists()


def hub_id(model: nn.Module) -> str | None:
    """The id that a transformers or timm model was downloaded by."""
    name = getattr(model, "name_or_path", None) or preprocessing(model).get("hf_hub_id")
    return name if is_hub_id(name) else None


def download(
    name: str, revision: str | None, patterns: Sequence[str] | None = None, **options: Any
) -> Path:
    """A repository's files that match `patterns`; by default all but pickles and other formats."""
    others = ["*.bin", "*.pt", "*.pth", "*.h5", "*.msgpack", "*.onnx", "*.gguf"]
    options |= {"revision": revision, "allow_patterns": patterns, "ignore_patterns": others}
    return Path(by_model(require("huggingface_hub").snapshot_download, name, **options))


def processor_files_in(folder: Path, patterns: Sequence[str] = _PROCESSOR_FILES) -> set[str]:
    """By their relative paths."""
    found = (path for pattern in patterns for path in folder.glob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix() for path in found}


def note_source(model: nn.Module, options: Mapping[str, Any]) -> None:
    """Keep those of the options of `from_pretrained` that say which files it read."""
    given = {key: str(options[key]) for key in ("revision", "subfolder") if options.get(key)}
    if options.get("cache_dir"):
        given["cache_dir"] = str(Path(options["cache_dir"]).expanduser().absolute())
    if given and given != {"revision": "main"}:
        vars(model)[SOURCE] = given


def _snapshot(name: str, subfolder: str, options: Mapping[str, Any]) -> Path | None:
    """The repository's files at the commit that the model came from, if it came from the Hub."""
    config = PurePosixPath(subfolder, "config.json")
    cached = require("huggingface_hub").try_to_load_from_cache(name, str(config), **options)
    if not isinstance(cached, str):
        return None
    root = Path(cached).parents[len(config.parts) - 1]
    names = (*_PROCESSOR_FILES, "config.json")
    patterns = sorted(
        {str(PurePosixPath(place, own)) for place in ("", subfolder) for own in names}
    )
    try:
        return download(name, root.name, patterns, cache_dir=options["cache_dir"])
    except Exception as error:  # The Hub may be out of reach, and the model is worth saving.
        if is_ours(error):
            raise
        if not processor_files_in(root / subfolder):
            warnings.warn(
                f"no tokenizer or processor could be fetched from {name} ({brief(error)}), so none "
                "is saved; pass processor= if the model has one",
                stacklevel=5,
            )
        return root


def _is_for(folder: Path, model: Any) -> bool:
    """It is not if tokens were added since, which that tokenizer does not know."""
    try:
        config = json.loads((folder / "config.json").read_bytes())
    except (OSError, ValueError):
        return True
    sizes = {config.get("vocab_size"), getattr(getattr(model, "config", None), "vocab_size", None)}
    return len(sizes - {None}) < 2


def processor_folder(model: Any) -> Path | None:
    """Where the tokenizer or the processor lies that the model came with."""
    noted = vars(model).get(SOURCE) or {}
    name, noted = (
        (noted, {}) if isinstance(noted, str) else (getattr(model, "name_or_path", ""), noted)
    )
    if not isinstance(name, str) or not name:
        return None
    root, subfolder = Path(name), noted.get("subfolder", "")
    if not root.is_dir():
        commit = getattr(getattr(model, "config", None), "_commit_hash", None)
        options = {"revision": commit or noted.get("revision"), "cache_dir": noted.get("cache_dir")}
        is_id = re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name)
        if not is_id or (snapshot := _snapshot(name, subfolder, options)) is None:
            return None
        root = snapshot
    folder = root / subfolder
    # A tokenizer at the top serves the subfolders, unless it is that of another model there.
    is_shared = not processor_files_in(folder) and not (root / "config.json").exists()
    return (root if is_shared else folder) if _is_for(folder, model) else None
