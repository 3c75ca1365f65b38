"""`tnlayers.json`: what it holds, and reading it back."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._saving._card import CARD
from tnlayers.compress._saving._folder import MANIFEST, finish_saving
from tnlayers.compress._saving._limits import require_inside, require_small_json

FORMAT_VERSION = 3

_FIELDS = {
    "model": str,
    "layers": dict,
    "tied": dict,
    "frozen": list,
    "channels_last": list,
    "optional": list,
    "weights": dict,
    "placeholders": list,
    "quantized": dict,
    "files": list,
}
_UNSAVED_SETTINGS = ("training", "name_or_path")


def damaged(folder: Any, what: str) -> CompressionError:
    return CompressionError(f"{folder} is damaged: {what}; copy it again, or save the model anew")


def checksum(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**22):
            digest.update(block)
    return digest.hexdigest()


def read_json(folder: Path, name: str) -> Any:
    require_small_json(folder / name)
    try:
        # Given bytes, json detects a byte-order mark and UTF-16, which some editors leave.
        return json.loads((folder / name).read_bytes())
    except FileNotFoundError as error:
        raise damaged(folder, f"{name} is missing") from error
    except (ValueError, RecursionError) as error:
        raise damaged(folder, f"{name} is not valid JSON ({error})") from error


def write_json(path: Path, data: Any) -> None:
    path.write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")


def require_version(version: Any, folder: Any) -> None:
    if type(version) is not int or version < 1:
        raise damaged(folder, "it has no valid format_version")
    if version > FORMAT_VERSION:
        raise CompressionError(
            f"{folder} was saved in format version {version}, which is newer than this tnlayers "
            f"reads (up to {FORMAT_VERSION}); upgrade tnlayers"
        )


def read_manifest(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        what = "is a file" if folder.exists() else "does not exist"
        raise CompressionError(f"{folder} {what}; give the folder that tnlayers.save wrote")
    finish_saving(folder)
    if not (folder / MANIFEST).is_file():
        raise CompressionError(
            f"{folder} is not a saved tnlayers model: it has no {MANIFEST}. Give the folder that "
            "tnlayers.save wrote"
        )
    manifest = read_json(folder, MANIFEST)
    if not isinstance(manifest, dict) or manifest.get("format") != "tnlayers":
        raise CompressionError(
            f"{folder} is not a saved tnlayers model: its {MANIFEST} is damaged, or was written "
            "by something else"
        )
    require_version(manifest.get("format_version"), folder)
    if manifest["format_version"] == 1:  # It had one file of weights, and nothing else in that.
        weights = {"model.safetensors": manifest.get("sha256")}
        manifest |= {"weights": weights, "placeholders": [], "quantized": {}}
    for key, kind in _FIELDS.items():
        if not isinstance(manifest.get(key), kind):
            raise damaged(folder, f"{MANIFEST} has no valid {key!r}")
    require_inside([*manifest["weights"], *manifest["files"]], f"{folder / MANIFEST}")
    return manifest


def is_unchanged(folder: Path, name: str, manifest: Mapping[str, Any]) -> bool | None:
    """Whether a file is as that save wrote it; `None` if the manifest does not say."""
    known = {CARD: manifest.get("card"), **manifest.get("checksums", {}), **manifest["weights"]}
    if known.get(name) is None:
        return None
    return (folder / name).is_file() and checksum(folder / name) == known[name]


def plain_settings(module: nn.Module) -> dict[str, Any]:
    """A module's plain public attributes, such as a batch norm's `eps`."""

    def plain(value: Any) -> bool:
        if isinstance(value, tuple):
            return all(type(entry) in (int, float) for entry in value)
        return value is None or type(value) in (bool, int, float, str)

    public = ((k, v) for k, v in vars(module).items() if k[0] != "_" and k not in _UNSAVED_SETTINGS)
    return {key: value for key, value in public if plain(value)}
