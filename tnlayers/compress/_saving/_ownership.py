"""Which files of a folder an earlier save wrote, and which are someone else's."""

from __future__ import annotations

import contextlib
import json
import re
from pathlib import Path

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._saving._card import CARD
from tnlayers.compress._saving._folder import MANIFEST, finish_saving, require_writable
from tnlayers.compress._saving._manifest import checksum
from tnlayers.compress._saving._plan import stored_plan

# With any of these beside ours, a loader could take another model's weights or config.
_MODEL_FILES = re.compile(
    r"config\.json|modules\.json|tnlayers\.\w+"
    r"|(model|pytorch_model|diffusion_pytorch_model)(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?"
)


def is_model_file(name: str) -> bool:
    return name == "generation_config.json" or bool(_MODEL_FILES.fullmatch(Path(name).name))


def own_files(folder: Path) -> set[str]:
    """The files that the next save may replace."""
    own: set[str] = set()
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] == "tnlayers":
            own |= set(manifest["files"]) - {CARD}
            if manifest.get("card") == checksum(folder / CARD):  # Nobody has edited it.
                own.add(CARD)
    if stored_plan(folder) is not None:  # `save_pretrained` wrote a compressed model here.
        own |= {path.name for path in folder.iterdir() if is_model_file(path.name)}
    return own


def require_no_other_model(folder: Path) -> None:
    names = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    others = sorted(filter(_MODEL_FILES.fullmatch, names - own_files(folder)))
    if others:
        shown = ", ".join(map(repr, others[:5])) + (", …" if len(others) > 5 else "")
        raise CompressionError(
            f"{folder} holds files of a model that tnlayers did not save ({shown}); choose another "
            "folder"
        )


def check_destination(folder: Path) -> None:
    """Raise now what a save to this folder would raise."""
    require_writable(folder)
    finish_saving(folder)
    require_no_other_model(folder)
