"""A folder of images, as people have them, into batches."""

from __future__ import annotations

import os
import random
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tnlayers._extras import require
from tnlayers.compress import CompressionError

_BATCH = 32


def find_files(folder: Path) -> list[Path]:
    """Every file below `folder` that is not hidden, following each linked folder once."""
    files, seen = [], set()
    for root, folders, names in os.walk(folder, followlinks=True):
        if Path(root).resolve() in seen:
            folders.clear()
            continue
        seen.add(Path(root).resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += [Path(root, name) for name in sorted(names) if not name.startswith(".")]
    return [path for path in files if path.is_file()]


def _white_level(values: np.ndarray, mode: str) -> float:
    """A file of floats or of 32-bit integers does not say it. Filters overshoot it a little."""
    levels = {"F": (1, 255, 65535), "I": (255, 65535)}.get(mode, (65535,))
    brightest = float(values.max())
    return next((own for own in levels if brightest <= 2 * own), brightest)


def read_image(path: Path) -> Any:
    """The picture as a viewer shows it: upright, in 8-bit RGB, on white where it is transparent.

    Raises:
        OSError: if the file is damaged, or is no picture.
    """
    Image, ImageOps = require("PIL.Image"), require("PIL.ImageOps")
    try:
        with Image.open(path) as opened:
            image = ImageOps.exif_transpose(opened)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # Each decoder has errors of its own kinds.
        raise OSError(f"{path} cannot be decoded ({error})") from error
    if image.mode.startswith(("I", "F")):
        # Pillow's own conversion clips deep images at 255, which turns them white.
        values = np.nan_to_num(np.asarray(image, dtype=np.float64), posinf=0, neginf=0)
        values *= 255 / _white_level(values, image.mode)
        image = Image.fromarray(values.round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def image_batches(
    folder: Path, transform: Callable[[Any], torch.Tensor], seed: int, skipped: list[Path]
) -> Iterator[torch.Tensor]:
    """Batches in a random order, read as they are asked for. Unreadable files go to `skipped`."""
    files = find_files(folder)
    random.Random(seed).shuffle(files)
    batch: list[torch.Tensor] = []
    for path in files:
        try:
            image = read_image(path)
        except (OSError, ValueError):
            skipped.append(path)
            continue
        tensor = transform(image)
        if batch and (len(batch) == _BATCH or tensor.shape != batch[0].shape):
            yield torch.stack(batch)
            batch = []
        batch.append(tensor)
    if not batch:
        found = f"none of its {len(files)} files is a readable image" if files else "it is empty"
        raise CompressionError(f"{folder} holds no calibration: {found}; give a folder of images")
    yield torch.stack(batch)
