"""Where the results of steps wait: in memory, past a limit on disk, and for a resumed run too."""

from __future__ import annotations

import hashlib
import os
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch

from tnlayers.compress._errors import CompressionError, brief, raise_if_out_of_memory
from tnlayers.compress._model import map_tensors, tensors_in

_T = TypeVar("_T", bound=type)

_CACHEABLE: list[Any] = []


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


class Cache:
    """Holds trees of tensors and plain values by key. With a `folder`, they outlive the run."""

    def __init__(self, folder: Path | None) -> None:
        self.room = float("inf")  # bytes of memory that it may still take
        self._root = self._folder = folder
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._held: dict[str, Any] = {}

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
        return key in self._held or (
            self._folder is not None and zipfile.is_zipfile(self._folder / key)
        )

    def put(self, key: str, value: Any) -> None:
        """Hold `value`, which is needed again in this run."""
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
            with partial.open("wb") as file:
                torch.save(value, file)
                file.flush()
                if self.is_lasting:
                    os.fsync(file.fileno())
            partial.replace(self._folder / key)
        except (OSError, RuntimeError) as error:
            raise CompressionError(
                f"could not write to {self._folder} ({brief(error)}); free some space there, or "
                "give resume= a folder on another disk"
            ) from error

    def get(self, key: str, device: torch.device | None = None) -> Any:
        if key in self._held:
            value = self._held[key]
        else:
            assert self._folder is not None
            try:
                with torch.serialization.safe_globals(_CACHEABLE):
                    value = torch.load(self._folder / key, "cpu", weights_only=True)
            except Exception as error:
                raise_if_out_of_memory(error)
                raise CompressionError(
                    f"{self._folder / key} is damaged ({brief(error)}); delete it, and run again"
                ) from error
        return value if device is None else map_tensors(lambda t: t.to(device), value)

    def get_or_compute(self, key: str, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, which a resumed run need not call again."""
        if self.has(key):
            return self.get(key)
        # Rounding depends on the layout, so that must be the one which a resumed run would read.
        value = map_tensors(torch.Tensor.contiguous, compute())
        if self.is_lasting:
            self.put(key, value)
        return value
