"""Which files of a folder are ours: those that its manifest lists, and no others."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries import PROCESSOR_KINDS, processor_files_in
from tnlayers.compress._saving._card import CARD
from tnlayers.compress._saving._folder import MANIFEST, finish_saving, require_writable
from tnlayers.compress._saving._limits import require_inside
from tnlayers.compress._saving._manifest import is_unchanged, read_json, read_manifest
from tnlayers.compress._saving._plan import stored_plan
from tnlayers.compress._saving._weights import BUFFERS

_WEIGHTS = re.compile(
    r"(model|pytorch_model|diffusion_pytorch_model)(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?"
)
_DESCRIPTIONS = ("config.json", "modules.json", MANIFEST, BUFFERS)


def _is_weights(name: str) -> bool:
    return bool(_WEIGHTS.fullmatch(Path(name).name))


def is_model_file(name: str) -> bool:
    return _is_weights(name) or Path(name).name in (*_DESCRIPTIONS, "generation_config.json")


def _names_in(folder: Path) -> set[str]:
    return {path.name for path in folder.iterdir()} if folder.is_dir() else set()


def is_superseded(folder: Path, manifest: Mapping[str, Any]) -> bool:
    """Whether a library has saved over this manifest's model, in a process without tnlayers."""
    if "config.json" not in manifest["files"] or not (folder / "config.json").is_file():
        return False
    if isinstance(plan := stored_plan(folder), dict) and "manifest" in plan:
        return False
    is_same = is_unchanged(folder, "config.json", manifest)
    if is_same is None:  # The first manifests of version 2 have no checksum of it.
        is_same = plan is not None or not manifest["layers"] or manifest["format_version"] == 1
    if is_same or all(is_unchanged(folder, name, manifest) for name in manifest["weights"]):
        return False
    return isinstance(read_json(folder, "config.json"), dict)


def current_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest, if there is one and it describes the model that the folder holds."""
    manifest = read_manifest(folder) if (folder / MANIFEST).is_file() else None
    return None if manifest is None or is_superseded(folder, manifest) else manifest


def _readable_manifest(folder: Path) -> dict[str, Any] | None:
    try:
        return current_manifest(folder)
    except CompressionError:
        pass
    # A damaged one may still say which files are its own.
    with contextlib.suppress(CompressionError):
        data = read_json(folder, MANIFEST)
        if isinstance(data, dict) and isinstance(files := data.get("files"), list):
            require_inside(files, MANIFEST)
            return {"files": files, "weights": {}} if data.get("format") == "tnlayers" else None
    return None


def own_files(folder: Path) -> set[str]:
    """The files that the next save may replace. A card or a tokenizer that was edited is not."""
    manifest, plan = _readable_manifest(folder), stored_plan(folder)
    own = set() if manifest is None else {MANIFEST, *manifest["files"]}
    if manifest is not None:
        edited = (name for name in own if not is_model_file(name))
        own -= {name for name in edited if is_unchanged(folder, name, manifest) is False}
        own -= set() if manifest.get("card") else {CARD}
    if plan is not None and (manifest is None or "manifest" not in plan):
        # The config says that a compressed model lies here, in the files that its library names.
        names = (name for name in _names_in(folder) if ".bin" not in name)
        own |= set(filter(is_model_file, names))
    return own


def require_no_other_model(folder: Path, own: Collection[str]) -> None:
    """With its files beside ours, a loader could take another model's weights or config."""
    others = (name for name in _names_in(folder) if name not in own)
    # Beside safetensors, no loader reads a pickle.
    found = sorted(
        name
        for name in others
        if (name in _DESCRIPTIONS or _is_weights(name)) and not (own and ".bin" in name)
    )
    if found:
        shown = ", ".join(map(repr, found[:5])) + (", ..." if len(found) > 5 else "")
        raise CompressionError(
            f"{folder} holds files of a model that tnlayers did not save ({shown}); choose another "
            "folder"
        )


def check_destination(folder: Path) -> None:
    """Raise now what a save to this folder would raise."""
    require_writable(folder)
    finish_saving(folder)
    require_no_other_model(folder, own_files(folder))


def kept_out(folder: Path, own: Collection[str]) -> list[str]:
    """Patterns for the files of each kind, tokenizer or processor, that the user has put there."""
    kinds = (kind for kind in PROCESSOR_KINDS if processor_files_in(folder, kind).difference(own))
    return [pattern for kind in kinds for pattern in kind]


def displaced_by(new: Path, folder: Path) -> set[str]:
    """The files of a tokenizer or a processor in `folder`, of the kinds that `new` holds."""
    kinds = (kind for kind in PROCESSOR_KINDS if processor_files_in(new, kind))
    return {name for kind in kinds for name in processor_files_in(folder, kind)}


def _is_broken_index(folder: Path, name: str) -> bool:
    if not name.endswith(".index.json") or not (folder / name).is_file():
        return False
    return not all(
        (folder / own).is_file() for own in read_json(folder, name)["weight_map"].values()
    )


@contextlib.contextmanager
def saved_over(folder: Path) -> Iterator[None]:
    """A library saves a model in the block. What `save` had left of an earlier one then goes."""
    finish_saving(folder)
    manifest, before = _readable_manifest(folder), _names_in(folder)
    yield
    if manifest is None:
        return
    stale = [BUFFERS] * (BUFFERS in manifest["files"])
    stale += [CARD] * bool(is_unchanged(folder, CARD, manifest))
    if any(map(_is_weights, _names_in(folder) - before)):  # The new weights have other names.
        old = (name for name in manifest["files"] if _is_weights(name) and "/" not in name)
        stale += [name for name in old if is_unchanged(folder, name, manifest)]
    for name in (*stale, MANIFEST):
        (folder / name).unlink(missing_ok=True)
    for name in manifest["files"]:
        if _is_broken_index(folder, name):
            (folder / name).unlink()
