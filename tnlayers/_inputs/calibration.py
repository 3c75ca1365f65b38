"""From `--calibration` to batches, by what the model takes."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tnlayers._inputs.arrays import ARRAYS, array_batches, tokenized_batches
from tnlayers._inputs.audio import audio_batches
from tnlayers._inputs.images import image_batches
from tnlayers._inputs.models import Pretrained
from tnlayers._inputs.pairs import pairs_of
from tnlayers._inputs.records import Say
from tnlayers._inputs.text import read_records, read_texts, text_of
from tnlayers._inputs.tokens import (
    chat_template,
    pair_batches,
    predicts_once,
    record_batches,
    sentence_batches,
    text_batches,
)
from tnlayers.compress import CompressionError
from tnlayers.compress._libraries import is_sentence_model, takes_pairs, takes_tokens, writes_text


@dataclass(frozen=True)
class CalibrationFiles:
    path: Path
    encoding: str | None
    column: str | None
    seed: int
    say: Say
    skipped: list[Path] = field(default_factory=list)  # It fills as the batches are read.

    def batches(self, name: str, loaded: Pretrained) -> Iterable[Any]:
        path, model = self.path, loaded.model
        if path.suffix.lower() in ARRAYS and path.is_file():
            return array_batches(path, model, self.seed)
        if loaded.image_transform is not None:
            if not path.is_dir():
                raise CompressionError(
                    f"{name} takes images, so --calibration must be a folder of them"
                )
            dtype = next(model.parameters()).dtype
            return (
                own.to(dtype)
                for own in image_batches(path, loaded.image_transform, self.seed, self.skipped)
            )
        if loaded.audio_extractor is not None:
            return audio_batches(path, loaded.audio_extractor, self.seed, self.skipped)
        content = None
        if not path.is_dir():
            content = read_records(path, self.encoding, self.column, self.say)
        is_records = isinstance(content, list) and self.column is None and takes_tokens(model)
        if is_records and (batches := tokenized_batches(path, content, model, self.say)):  # type: ignore[arg-type]
            return batches
        if loaded.tokenizer is None:
            raise CompressionError(
                f"{name} comes with no tokenizer or processor to read {path} with; add one to its "
                "folder, or give its inputs as a .npy or .npz file"
            )
        return self._text_batches(content, model, loaded.tokenizer)

    def _text_batches(self, content: Any, model: Any, tokenizer: Any) -> Iterable[Any]:
        is_reader = not is_sentence_model(model) and not writes_text(model)
        classifies = is_reader and predicts_once(model, tokenizer)
        is_reranker = takes_pairs(model) or (classifies and model.config.num_labels == 1)
        pairing = None
        if is_reranker or classifies:
            options = {"column": self.column, "say": self.say, "is_reranker": is_reranker}
            pairing = functools.partial(pairs_of, **options)  # type: ignore[arg-type]
        reading = self.column, self.say, chat_template(tokenizer)
        if content is None:
            text = read_texts(self.path, self.encoding, *reading, self.skipped, pairing)
        else:
            text = text_of(self.path, content, *reading, pairing)
        if text.pairs:
            return pair_batches(text.pairs, tokenizer, model)
        if is_reranker:
            self.say(
                f"{self.path} holds lone texts; if the model scores pairs, give records of a query "
                "and a passage"
            )
        if is_sentence_model(model):
            # A cross-encoder would take a batch of two texts for one pair.
            batches = sentence_batches(text.samples)
            return [*batches[:-1], *([own] for own in batches[-1])] if is_reranker else batches
        # A language model is trained on running text. Any other is given one record at a time.
        if is_reader and len(text.samples) > 1 and (text.records or classifies):
            return record_batches(text.samples, tokenizer, model)
        return text_batches(text.whole, tokenizer, model)
