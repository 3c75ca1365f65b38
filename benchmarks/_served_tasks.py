"""Models as they are served, each with the measure that its users know.

A task's `outputs` runs the test data through any function of a batch, such as an ONNX graph.
Its `quality` judges those by the dense model's outputs in torch.
"""

from __future__ import annotations

import itertools
import random
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from _data import Vision, kl_divergences
from _more_data import Retrieval, _chunks, paragraphs

BATCH = 32


def sentences(folder: Path, part: str) -> list[str]:
    """Those of 8 to 40 words, in a fixed random order."""
    texts = (" ".join(words) for words in paragraphs(folder, part, 8))
    found = [own for text in texts for own in re.split(r"(?<=[a-z]{2}\.) (?=[A-Z])", text)]
    found = [own for own in dict.fromkeys(found) if 8 <= len(own.split()) <= 40]
    random.Random(0).shuffle(found)
    return found


class _Text:
    auto_class = "AutoModelForSequenceClassification"
    forward = None

    def __init__(self, folder: Path, name: str) -> None:
        import transformers

        self.folder = folder
        self.model = getattr(transformers, self.auto_class).from_pretrained(name).eval()
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    def samples(self, part: str) -> list:
        return sentences(self.folder, part)

    def _batch(self, samples: list) -> dict:
        return dict(self.tokenizer(samples, padding=True, return_tensors="pt"))

    def calibration(self) -> Iterator[dict]:
        return map(self._batch, _chunks(self.samples("calibration"), BATCH))

    def example(self) -> dict:
        return next(self.calibration())

    def training_samples(self) -> list:
        return self.samples("calibration")

    def training_batch(self, samples: Iterator) -> dict:
        return self._batch(list(itertools.islice(samples, 16)))

    def _test_batches(self) -> Iterator[dict]:
        return map(self._batch, _chunks(self.samples("eval")[:600], BATCH))

    def outputs(self, function: Callable[[dict], torch.Tensor]) -> torch.Tensor:
        return torch.cat(list(map(function, self._test_batches())))


class Embeddings(_Text):
    """Of each of 600 sentences' ten nearest by the dense model, the share that is still found."""

    measure, auto_class = "Neighbours", "AutoModel"
    forward = staticmethod(Retrieval.forward)
    divergences = Retrieval.divergences

    def outputs(self, function: Callable[[dict], torch.Tensor]) -> torch.Tensor:
        states = (function(b) * b["attention_mask"][..., None] for b in self._test_batches())
        return torch.nn.functional.normalize(torch.cat([own.sum(1) for own in states]))

    def quality(self, dense: torch.Tensor, ours: torch.Tensor) -> str:
        """With each sentence looked up in the dense model's index; then in an index made anew."""

        def nearest(queries: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
            return (queries @ index.T).fill_diagonal_(-2).topk(10).indices

        truth = nearest(dense, dense)[:, :, None]
        shares = ((truth == nearest(ours, own)[:, None]).any(2) for own in (dense, ours))
        return "{:.3f} ({:.3f})".format(*(float(own.float().mean()) for own in shares))


class Labels(_Text):
    measure = "Same label"

    def divergences(self, model: torch.nn.Module, batch: dict) -> torch.Tensor:
        return kl_divergences(lambda b: self.model(**b), lambda b: model(**b), batch)

    def quality(self, dense: torch.Tensor, ours: torch.Tensor) -> str:
        return f"{float((dense.argmax(1) == ours.argmax(1)).float().mean()):.1%}"


class Reranking(_Text):
    """A query is a paragraph's first ten words. Its passages are the next 40 words of that
    paragraph, and those of the seven other paragraphs that share most rare words with it."""

    measure, _PASSAGES, _QUERIES = "Same top passage", 8, 150

    def samples(self, part: str) -> list:
        texts = paragraphs(self.folder, part, 50)
        bags = [{word.lower() for word in words[10:50]} for words in texts]
        counts = {word: sum(word in bag for bag in bags) for word in set().union(*bags)}
        pairs = []
        for k, words in enumerate(texts):
            query = {word.lower() for word in words[:10]}
            scores = [sum(1 / counts[word] for word in sorted(query & bag)) for bag in bags]
            scores[k] = len(query)
            best = sorted(range(len(texts)), key=lambda j: -scores[j])[: self._PASSAGES]
            pairs += [(" ".join(words[:10]), " ".join(texts[j][10:50])) for j in best]
        if part == "calibration":
            random.Random(0).shuffle(pairs)
        return pairs

    def _test_batches(self) -> Iterator[dict]:
        pairs = self.samples("eval")[: self._QUERIES * self._PASSAGES]
        return map(self._batch, _chunks(pairs, BATCH))

    def divergences(self, model: torch.nn.Module, batch: dict) -> torch.Tensor:
        with torch.no_grad():
            truth = self.model(**batch).logits
        return (model(**batch).logits - truth).square().flatten()

    def quality(self, dense: torch.Tensor, ours: torch.Tensor) -> str:
        first, second = (own.view(-1, self._PASSAGES).argmax(1) for own in (dense, ours))
        return f"{float((first == second).float().mean()):.1%}"


class Photographs(Vision):
    forward = None

    def example(self) -> torch.Tensor:
        return super().example()[:8]

    def outputs(self, function: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
        return torch.cat([function(images) for images, _ in self._batches("eval")])

    def quality(self, dense: torch.Tensor, ours: torch.Tensor) -> str:
        """Top-1, and the share of images with the dense model's class."""
        files = sorted((self.folder / "eval").glob("*.jpg"))
        truths = torch.tensor([int(own.name[:3]) for own in files]), dense.argmax(1)
        top, same = (100 * float((ours.argmax(1) == own).float().mean()) for own in truths)
        return f"{top:.1f} ({same:.1f}%)"
