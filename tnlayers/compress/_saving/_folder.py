"""Writing a folder so that it ends up complete or as it was."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from tnlayers.compress._errors import CompressionError

MANIFEST = "tnlayers.json"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_destination(folder: Path) -> None:
    """Allow a new folder, an empty one, or one that holds nothing but an earlier saved model."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise CompressionError(f"cannot save to {folder}: {existing} is a file; name a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise CompressionError(f"cannot save to {folder}: {existing} is not writable")
    if not folder.exists():
        return
    own = set(_LITTER)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] == "tnlayers":
            own |= set(manifest["files"])
    others = sorted(path.name for path in folder.iterdir() if path.name not in own)
    if others:
        shown = ", ".join(map(repr, others[:5])) + (", …" if len(others) > 5 else "")
        raise CompressionError(
            f"{folder} already holds other files ({shown}); choose a new or empty folder"
        )


def _flush(folder: Path) -> None:
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose content replaces that of `folder` if the block succeeds."""
    check_destination(folder)
    folder = folder.resolve()
    created = [path for path in folder.parents if not path.exists()]
    # A working directory or a mount point cannot be swapped for another, so its files move instead.
    pinned = folder.exists() and (
        folder == Path.cwd() or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)
    )
    scratch = (folder if pinned else folder.parent) / f".tnlayers-{uuid.uuid4().hex[:8]}"
    new, old = scratch / "new", scratch / "old"
    moves: list[tuple[Path, Path]] = []
    try:
        new.mkdir(parents=True)
        yield new
        _flush(new)
        if pinned:
            old.mkdir()
            planned = [(path, old / path.name) for path in folder.iterdir() if path != scratch]
            arriving = sorted(new.iterdir(), key=lambda path: path.name == MANIFEST)
            planned += [(path, folder / path.name) for path in arriving]
        else:
            check_destination(folder)
            planned = [(folder, old)] * folder.exists() + [(new, folder)]
        for move in planned:
            moves.append(move)
            move[0].rename(move[1])
    except BaseException:
        for source, target in reversed(moves):
            if target.exists() and not source.exists():
                target.rename(source)
        shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise
    shutil.rmtree(scratch, ignore_errors=True)
