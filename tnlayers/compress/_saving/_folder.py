"""Replacing our files in a folder, so that after any kill the old or the new model opens.

The new files are written to a hidden folder. One rename of that, to `_READY`, commits the save.
Its files then move into place, and whoever finds that unfinished, a reader too, finishes it.
A reader whom a save has overtaken reads again.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from tnlayers.compress._errors import CompressionError, brief

MANIFEST = "tnlayers.json"
_PARTIAL, _READY, _OBSOLETE = ".tnlayers-partial", ".tnlayers-ready", ".obsolete.json"
_READS = 3  # before a reader makes the writers wait
_T = TypeVar("_T")
_log = logging.getLogger(__name__)


def require_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise CompressionError(f"cannot save to {folder}: {existing} is a file; name a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise CompressionError(f"cannot save to {folder}: {existing} is not writable")


def files_in(folder: Path) -> list[str]:
    """The files below a folder, by their relative paths."""
    paths = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One process at a time, where the system can lock a folder. A kill frees the lock."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _flush(folder: Path) -> None:
    for name in files_in(folder):
        with (folder / name).open("r+b") as file:
            os.fsync(file.fileno())


def _move_into_place(folder: Path) -> None:
    """It may be cut short and run again any number of times."""
    ready = folder / _READY
    if not ready.is_dir():
        return
    if (ready / _OBSOLETE).exists():
        for name in json.loads((ready / _OBSOLETE).read_bytes()):
            if (folder / name).parent.resolve().is_relative_to(folder.resolve()):
                (folder / name).unlink(missing_ok=True)
                with contextlib.suppress(OSError):  # It stays unless it is empty now.
                    (folder / name).parent.rmdir()
        (ready / _OBSOLETE).unlink()
    for name in sorted(files_in(ready), key=lambda name: name == MANIFEST):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (ready / name).replace(folder / name)
    shutil.rmtree(ready)


def finish_saving(folder: Path) -> None:
    """Complete a save that was killed after its commit."""
    if not os.path.isdir(folder / _READY):  # noqa: PTH112 (it is false for any unusable path)
        return
    try:
        with _locked(folder):
            _move_into_place(folder)
    except OSError as error:
        raise CompressionError(
            f"a save to {folder} was cut short, and cannot be completed ({brief(error)}); load "
            "from a copy of the folder that you may write to"
        ) from error


def _stamp(folder: Path) -> Any:
    """It changes with every save, whose manifest is the last file to move."""
    if os.path.isdir(folder / _READY):  # noqa: PTH112
        return object()
    try:
        found = (folder / MANIFEST).stat()
    except (OSError, ValueError):
        return None
    return found.st_ino, found.st_mtime_ns, found.st_ctime_ns


def read_whole(folder: Path | None, read: Callable[[], _T]) -> _T:
    """The result of `read` on the files of one save. It may run several times."""
    if folder is None:
        return read()
    for _ in range(_READS):
        finish_saving(folder)
        before = _stamp(folder)
        try:
            result = read()
        except Exception:
            if _stamp(folder) == before:
                raise
        else:
            if _stamp(folder) == before:
                return result
        _log.info("%s was saved to while it was read, and is read again", folder)
    with _locked(folder):
        _move_into_place(folder)
        return read()


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[tuple[Path, list[str]]]:
    """A scratch folder, whose files go to `folder` if the block succeeds.

    The block adds to the list the names of the files that are to be deleted then.
    """
    require_writable(folder)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    scratch, obsolete = folder / _PARTIAL, list[str]()
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        try:
            _move_into_place(folder)
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            yield scratch, obsolete
            (scratch / _OBSOLETE).write_text(json.dumps(obsolete), encoding="utf-8")
            _flush(scratch)
            scratch.rename(folder / _READY)
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            for path in created:
                with contextlib.suppress(OSError):
                    path.rmdir()
            raise
        _move_into_place(folder)
