"""Tasks with a known right answer, made from the text of `_data.py`, for other kinds of model."""

from __future__ import annotations

import io
import itertools
import math
import random
import re
import shutil
import subprocess
import wave
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch


def paragraphs(folder: Path, part: str, words: int) -> list[list[str]]:
    """The paragraphs of at least so many words, without `<unk>`, in a fixed random order."""
    text = (folder / "text" / f"{part}.txt").read_text(encoding="utf-8")
    text = re.sub(r" @(.)@ ", r"\1", text.replace("<unk>", ""))
    found = [re.sub(r" ([,.;:)]|'s)", r"\1", line).split() for line in text.splitlines()]
    found = [paragraph for paragraph in found if len(paragraph) >= words]
    random.Random(0).shuffle(found)
    return found


def _chunks(items: list, size: int) -> Iterator[list]:
    return (items[start : start + size] for start in range(0, len(items), size))


class _Task:
    auto_class: str

    def __init__(self, folder: Path, name: str) -> None:
        import transformers

        self.folder = folder
        self.model = getattr(transformers, self.auto_class).from_pretrained(name).eval()
        self.processor = transformers.AutoProcessor.from_pretrained(name)

    def calibration(self) -> Iterator[dict]:
        raise NotImplementedError

    def example(self) -> dict:
        return next(self.calibration())


class Spans(_Task):
    """T5's own pretraining task: three words are cut out of every twelve, and it writes them."""

    measure, auto_class = "Perplexity of cut spans", "AutoModelForSeq2SeqLM"

    def _batches(self, part: str) -> Iterator[dict]:
        for chunk in _chunks(paragraphs(self.folder, part, 72), 8):
            inputs, targets = [], []
            for words in chunk:
                runs = [(f"<extra_id_{k}>", words[12 * k : 12 * k + 12]) for k in range(6)]
                inputs.append(" ".join(" ".join([*w[:5], mark, *w[8:]]) for mark, w in runs))
                targets.append(" ".join(" ".join([mark, *w[5:8]]) for mark, w in runs))
            batch = dict(self.processor(inputs, padding=True, return_tensors="pt"))
            labels = self.processor(targets, padding=True, return_tensors="pt")
            yield batch | {"labels": labels.input_ids.masked_fill(labels.attention_mask == 0, -100)}

    def calibration(self) -> Iterator[dict]:
        return self._batches("calibration")

    @torch.no_grad()
    def score(self, model: torch.nn.Module) -> tuple[float, list[int]]:
        losses, predicted = [], []
        for batch, _ in zip(self._batches("eval"), range(32), strict=False):
            output = model(**batch)
            losses.append(float(output.loss))
            predicted += output.logits.argmax(2)[batch["labels"] >= 0].tolist()
        return math.exp(sum(losses) / len(losses)), predicted


class Retrieval(_Task):
    """The first 40 words of each of 500 paragraphs look for the next 40, among those of all."""

    measure, auto_class = "Recall at 1", "AutoModel"

    def _batches(self, texts: list[list[str]]) -> Iterator[dict]:
        for chunk in _chunks([" ".join(words) for words in texts], 32):
            yield dict(self.processor(chunk, padding=True, return_tensors="pt"))

    @staticmethod
    def forward(model: torch.nn.Module, batch: dict) -> torch.Tensor:
        """The embeddings, as sentence-transformers pools them."""
        states = model(**batch).last_hidden_state * batch["attention_mask"][..., None]
        return torch.nn.functional.normalize(states.sum(1))

    def _openings(self, part: str) -> list[list[str]]:
        return [words[:40] for words in paragraphs(self.folder, part, 40)]

    def calibration(self) -> Iterator[dict]:
        return self._batches(self._openings("calibration"))

    def divergences(self, model: torch.nn.Module, batch: dict) -> torch.Tensor:
        with torch.no_grad():
            truth = self.forward(self.model, batch)
        return 1 - (truth * self.forward(model, batch)).sum(1)

    @torch.no_grad()
    def divergence(self, model: torch.nn.Module) -> float:
        """The mean cosine distance from the dense model's embeddings."""
        batches = self._batches(self._openings("eval")[:500])
        return float(torch.cat([self.divergences(model, batch) for batch in batches]).mean())

    def training_samples(self) -> list[list[str]]:
        return self._openings("calibration")

    def training_batch(self, samples: Iterator[list[str]]) -> dict:
        return next(self._batches(list(itertools.islice(samples, 16))))

    @torch.no_grad()
    def score(self, model: torch.nn.Module) -> tuple[float, list[int]]:
        def embed(start: int) -> torch.Tensor:
            texts = [words[start : start + 40] for words in paragraphs(self.folder, "eval", 80)]
            return torch.cat([self.forward(model, batch) for batch in self._batches(texts[:500])])

        found = (embed(0) @ embed(40).T).argmax(1)
        return 100 * float((found == torch.arange(len(found))).float().mean()), found.tolist()


def _edits(first: list[str], second: list[str]) -> int:
    row = list(range(len(second) + 1))
    for i, word in enumerate(first, 1):
        above, row = row, [i]
        for j, other in enumerate(second):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


class Speech(_Task):
    """Synthetic speech: the program espeak-ng reads 50 words at a time."""

    measure, auto_class = "Word error rate", "AutoModelForSpeechSeq2Seq"

    def _batches(self, part: str) -> Iterator[tuple[torch.Tensor, list[str]]]:
        from scipy.signal import resample_poly

        if shutil.which("espeak-ng") is None:
            raise SystemExit("this case needs the program espeak-ng")
        texts = [" ".join(words[:50]) for words in paragraphs(self.folder, part, 50)]
        for chunk in _chunks([text for text in texts if not re.search(r"\d", text)], 4):
            clips = []
            for text in chunk:
                command = ["espeak-ng", "-v", "en-us", "-s", "150", "--stdin", "--stdout"]
                sound = subprocess.run(
                    command, input=text.encode(), capture_output=True, check=True
                )
                with wave.open(io.BytesIO(sound.stdout)) as clip:
                    rate, frames = clip.getframerate(), clip.readframes(len(sound.stdout))
                samples = np.frombuffer(frames, np.int16)
                clips.append(resample_poly(samples / np.float32(2**15), 16000, rate))
            yield (
                self.processor(clips, sampling_rate=16000, return_tensors="pt").input_features,
                chunk,
            )

    def calibration(self) -> Iterator[dict]:
        return ({"input_features": features} for features, _ in self._batches("calibration"))

    def example(self) -> dict:
        features, texts = next(self._batches("calibration"))
        ids = self.processor.tokenizer(texts, padding=True, return_tensors="pt").input_ids
        return {"input_features": features, "decoder_input_ids": ids}

    @torch.no_grad()
    def score(self, model: torch.nn.Module) -> tuple[float, list[str]]:
        """The rate in percent, and every transcript."""
        errors, total, predicted = 0, 0, []
        for (features, texts), _ in zip(self._batches("eval"), range(8), strict=False):
            ids = model.generate(features, language="en", max_new_tokens=96)
            heard = self.processor.batch_decode(ids, skip_special_tokens=True)
            for pair in zip(texts, heard, strict=True):
                truth, words = (re.findall(r"[a-z']+", text.lower()) for text in pair)
                errors, total = errors + _edits(truth, words), total + len(truth)
                predicted.append(" ".join(words))
        return 100 * errors / total, predicted
