"""Where the results of steps wait: in memory, past a limit on disk, and for a resumed run too."""

from __future__ import annotations

import copy
import functools
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import torch

from tnlayers._version import __version__
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._trees import map_tensors, tensors_in

_T = TypeVar("_T", bound=type)

_CACHEABLE: list[Any] = []
_CHECKSUM_BYTES = 32
_reading = threading.Lock()  # torch has one list of safe classes for all threads.
_log = logging.getLogger(__name__)


def cacheable(cls: _T) -> _T:
    """Allow a `NamedTuple` of tensors and plain values in the cache, which unpickles no other."""
    _CACHEABLE.append(cls)
    return cls


def digest(*values: Any) -> str:
    """A short name for plain values and tensors, the same in every process."""
    total = hashlib.sha256(repr(map_tensors(lambda t: (t.shape, t.dtype), values)).encode())
    for tensor in tensors_in(values):
        flat = tensor.detach().to_dense().cpu().reshape(-1).contiguous()
        total.update(flat.view(torch.uint8).numpy().data)
    return total.hexdigest()[:16]


@functools.cache
def code_digest() -> str:
    """Differs between any two states of tnlayers, whatever their versions say."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return digest(__version__, [path.read_bytes() for path in sources])


def _checksum(file: BinaryIO, size: int) -> bytes:
    """Of the first `size` bytes, after which the file then stands."""
    total = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 2**22):
        total.update(file.read(min(2**22, size - start)))
    return total.digest()


class Cache:
    """Holds trees of tensors and plain values by key. With a `folder`, they outlive the run."""

    def __init__(self, folder: Path | None) -> None:
        self.room = float("inf")  # bytes of memory that it may still take
        self._root = self._folder = folder
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._held: dict[str, Any] = {}
        self._sound: set[Path] = set()
        self.written: list[str] = []  # the keys that this run has put, in order

    @property
    def is_lasting(self) -> bool:
        return self._root is not None

    def descend(self, name: str) -> None:
        """Go on in a subfolder, so that a run with other inputs finds none of these results."""
        if self._folder is not None:
            self._folder /= name

    def close(self) -> None:
        self._held.clear()
        if self._scratch is not None:
            self._scratch.cleanup()

    def has(self, key: str) -> bool:
        """A file that is not as it was written does not count."""
        if key in self._held or self._folder is None:
            return key in self._held
        path = self._folder / key
        if path not in self._sound and path.is_file():
            with path.open("rb") as file:
                if _checksum(file, path.stat().st_size - _CHECKSUM_BYTES) == file.read():
                    self._sound.add(path)
                else:
                    _log.warning("%s is damaged, so its work is done again", path)
        return path in self._sound

    def put(self, key: str, value: Any) -> None:
        """Hold `value`, which is needed again in this run."""
        self.written.append(key)
        value = map_tensors(lambda t: t.detach().cpu().contiguous(), value)
        needed = sum(t.untyped_storage().nbytes() for t in tensors_in(value))
        if not self.is_lasting and needed <= self.room:
            self._held[key], self.room = value, self.room - needed
            return
        if self._folder is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="tnlayers-")
            self._folder = Path(self._scratch.name)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            partial = self._folder / f"{key}.partial"
            with partial.open("w+b") as file:
                torch.save(value, file)
                if self.is_lasting:
                    # A reader of the zip archive passes over what follows it.
                    file.write(_checksum(file, file.tell()))
                    file.flush()
                    os.fsync(file.fileno())
            self._sound.add(partial.replace(self._folder / key))
        except (OSError, RuntimeError) as error:
            raise CompressionError(
                f"could not write to {self._folder} ({brief(error)}); free some space there, or "
                "give resume= a folder on another disk"
            ) from error

    def release(self, key: str) -> None:
        """Free the memory of a value that this run needs no more."""
        self.room += sum(t.untyped_storage().nbytes() for t in tensors_in(self._held.pop(key, ())))

    def keep(self, key: str, value: Any) -> None:
        """As `put`, for a value that an earlier run may have left."""
        if not self.has(key):
            self.put(key, value)

    def get(self, key: str, device: torch.device | None = None) -> Any:
        """`None` if there is no such value."""
        if not self.has(key):
            return None
        if key in self._held:
            value = self._held[key]
        else:
            assert self._folder is not None
            with _reading, torch.serialization.safe_globals(_CACHEABLE):
                value = torch.load(self._folder / key, "cpu", weights_only=True)
        return value if device is None else map_tensors(lambda t: t.to(device), value)

    def reader(self, key: str) -> Callable[[], Any]:
        """Reads a value that is there now, even after `descend` has left its folder."""
        return functools.partial(copy.copy(self).get, key)

    def get_or_compute(self, key: str, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, which a resumed run need not call again."""
        if self.has(key):
            _log.debug("%s is taken from an earlier run", key)
            return self.get(key)
        # Rounding depends on the layout, so that must be the one which a resumed run would read.
        value = map_tensors(torch.Tensor.contiguous, compute())
        if self.is_lasting:
            self.put(key, value)
        return value
