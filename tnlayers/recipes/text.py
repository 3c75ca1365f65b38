"""Text: Python's own language reference, or a file of the user's."""

from __future__ import annotations

import json
import re
from collections import Counter
from pathlib import Path

import torch
from torch.utils.data import TensorDataset

from tnlayers import CompressionError
from tnlayers._extras import require
from tnlayers._inputs.text import read_text
from tnlayers.recipes.data import SPLITS, Data, split_of

__all__ = ["Characters", "Tokens", "Words", "passages"]

_LONGEST = 4000  # characters of a passage


def passages(source: str, encoding: str | None) -> dict[str, list[str]]:
    """The distinct paragraphs of a text, in their order, by split."""
    if source == "python":
        from pydoc_data.topics import topics

        text = "\n\n".join(topics.values())
    elif Path(source).expanduser().is_file():
        text = read_text(Path(source).expanduser(), encoding)
    else:
        raise CompressionError(
            f"the text file {source} does not exist; source is a file, or python"
        )
    distinct: dict[str, None] = {}
    for paragraph in re.split(r"\n\s*\n", text):
        # A file without blank lines is cut at its lines, and a long line wherever it must be.
        for piece in [paragraph] if len(paragraph) <= _LONGEST else paragraph.splitlines():
            words = " ".join(piece.split())
            distinct |= dict.fromkeys(
                re.findall(rf"\S.{{0,{_LONGEST}}}(?= |$)|\S{{1,{_LONGEST}}}", words)
            )
    parts: dict[str, list[str]] = {name: [] for name in SPLITS}
    for passage in distinct:
        parts[split_of(passage.encode())].append(passage)
    return parts


class Words(Data):
    """Each word with the few before it. Id 0 stands for rare words, and for before the start.

    Args:
        source: "python", the language reference that ships with Python, or a text file.
        vocabulary: the most words that get an id; they must come twice in the training split.
    """

    def __init__(
        self,
        source: str = "python",
        context: int = 4,
        vocabulary: int = 8000,
        batch_size: int = 256,
        workers: int = 0,
        encoding: str | None = None,
    ) -> None:
        super().__init__(batch_size, workers)
        words = {
            name: re.findall(r"\w+|[^\w\s]", " ".join(own).lower())
            for name, own in passages(source, encoding).items()
        }
        common = Counter(words["train"]).most_common(vocabulary - 1)
        self.words = ["", *(word for word, count in common if count > 1)]
        index = {word: k for k, word in enumerate(self.words)}
        for name, own in words.items():
            ids = torch.tensor([0] * (context + 1) + [index.get(word, 0) for word in own])
            windows = ids.unfold(0, context + 1, 1)[1:]
            self.splits[name] = TensorDataset(windows[:, :-1], windows[:, -1])
        self.require_samples(source)
        self.spec = {"vocabulary": len(self.words), "context": context}

    def export(self, folder: Path) -> None:
        (folder / "vocabulary.json").write_text(json.dumps(self.words), encoding="utf-8")


class Characters(Data):
    """Windows of characters, each with the same window one step on. Id 0 stands for unseen ones.

    Args:
        source: as for `Words`.
    """

    def __init__(
        self,
        source: str = "python",
        context: int = 64,
        batch_size: int = 16,
        workers: int = 0,
        encoding: str | None = None,
    ) -> None:
        super().__init__(batch_size, workers)
        texts = {name: "\n".join(own) for name, own in passages(source, encoding).items()}
        self.characters = ["", *sorted(set(texts["train"]))]
        index = {character: k for k, character in enumerate(self.characters)}
        for name, text in texts.items():
            ids = torch.tensor([index.get(character, 0) for character in text], dtype=torch.long)
            length = max(len(ids) - 1, 0) // context * context
            pair = ids[:length], ids[1 : length + 1]
            self.splits[name] = TensorDataset(*(own.view(-1, context) for own in pair))
        self.require_samples(source)
        self.spec = {"vocabulary": len(self.characters), "context": context}

    def export(self, folder: Path) -> None:
        (folder / "vocabulary.json").write_text(json.dumps(self.characters), encoding="utf-8")


class Tokens(Data):
    """Windows of a pretrained model's tokens.

    Args:
        source: as for `Words`.
        pretrained: a Hugging Face id or folder, whose tokenizer is used and whose model is trained.
    """

    def __init__(
        self,
        source: str = "python",
        pretrained: str = "distilbert/distilgpt2",
        window: int = 128,
        batch_size: int = 4,
        workers: int = 0,
        encoding: str | None = None,
    ) -> None:
        super().__init__(batch_size, workers)
        parts = passages(source, encoding)
        self.tokenizer = require("transformers").AutoTokenizer.from_pretrained(pretrained)
        for name, own in parts.items():
            ids = self.tokenizer("\n".join(own), add_special_tokens=False, verbose=False)[
                "input_ids"
            ]
            windows = torch.tensor(ids[: len(ids) // window * window], dtype=torch.long).view(
                -1, window
            )
            self.splits[name] = [{"input_ids": w, "labels": w} for w in windows]
        self.require_samples(source)
        self.spec = {"pretrained": pretrained}

    def export(self, folder: Path) -> None:
        self.tokenizer.save_pretrained(folder / "tokenizer")
