"""A folder of recordings into batches for a speech model."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tnlayers._extras import require
from tnlayers._inputs.images import find_files
from tnlayers.compress import CompressionError

_SECONDS = 15  # of one sample; a longer recording gives several
_LEAST_SECONDS = 0.25
_MOST_PIECES = 8


def read_audio(path: Path, rate: int) -> np.ndarray:
    """The start of a recording in mono, at this sampling rate."""
    with require("soundfile").SoundFile(path) as file:
        frames = file.read(_MOST_PIECES * _SECONDS * file.samplerate, "float32", always_2d=True)
        return require("soxr").resample(frames.mean(1), file.samplerate, rate)


def audio_batches(path: Path, extractor: Any, seed: int, skipped: list[Path]) -> Iterator[Any]:
    """One sample at a time, in a random order. Unreadable files go to `skipped`."""
    files, rate = find_files(path) if path.is_dir() else [path], extractor.sampling_rate
    random.Random(seed).shuffle(files)
    unreadable, count = require("soundfile").SoundFileError, 0
    for file in files:
        try:
            wave = read_audio(file, rate)
        except unreadable:
            wave = np.zeros(0)
        pieces = np.array_split(wave, math.ceil(len(wave) / (_SECONDS * rate)) or 1)
        if len(pieces[0]) < _LEAST_SECONDS * rate:
            skipped.append(file)
            continue
        for piece in pieces:
            count += 1
            yield dict(extractor(piece, sampling_rate=rate, return_tensors="pt"))
    if not count:
        raise CompressionError(
            f"the model takes audio, and {path} holds no readable recording of at least "
            f"{_LEAST_SECONDS} s; give a folder of .wav, .flac, .ogg or .mp3 files"
        )
