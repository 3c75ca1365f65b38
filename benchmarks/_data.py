"""The benchmarks' models, data and measures.

The data folder holds `images/calibration/*.jpg`, `images/eval/CCC_*.jpg` (CCC is the ImageNet-1k
class), `text/calibration.txt` and `text/eval.txt`. The two `eval` parts are only ever scored,
and so is the other text, which is Python's own manual.
"""

from __future__ import annotations

import itertools
import math
import pydoc_data.topics
from collections.abc import Iterator
from pathlib import Path

import torch

WINDOW = 512
WINDOWS = 32
OTHER_WINDOWS = 6


def kl_divergences(dense: torch.nn.Module, model: torch.nn.Module, batch) -> torch.Tensor:
    """Of each prediction of `model`, from that of the dense one."""
    with torch.no_grad():
        truth = dense(batch)
    truth, ours = (getattr(own, "logits", own).log_softmax(-1) for own in (truth, model(batch)))
    return (truth.exp() * (truth - ours)).sum(-1).flatten()


class Vision:
    """A timm classifier, or one of transformers."""

    measure = "Top-1"

    def __init__(self, folder: Path, name: str = "timm/resnet18.a1_in1k") -> None:
        self.folder = folder / "images"
        if name.startswith("timm/"):
            import timm

            self.model = timm.create_model(f"hf-hub:{name}", pretrained=True).eval()
            settings = timm.data.resolve_model_data_config(self.model)
            self.transform = timm.data.create_transform(**settings)
        else:
            import transformers

            self.model = transformers.AutoModelForImageClassification.from_pretrained(name).eval()
            processor = transformers.AutoImageProcessor.from_pretrained(name)
            self.transform = lambda image: processor(image, return_tensors="pt").pixel_values[0]

    def _batches(self, part: str) -> Iterator[tuple[torch.Tensor, list[Path]]]:
        from PIL import Image

        files = sorted((self.folder / part).glob("*.jpg"))
        for start in range(0, len(files), 32):
            chunk = files[start : start + 32]
            yield torch.stack([self.transform(Image.open(f).convert("RGB")) for f in chunk]), chunk

    def calibration(self) -> Iterator[torch.Tensor]:
        return (images for images, _ in self._batches("calibration"))

    def example(self) -> torch.Tensor:
        return next(self.calibration())

    @torch.no_grad()
    def score(self, model: torch.nn.Module) -> tuple[float, list[int]]:
        """Top-1 in percent, and every predicted class."""
        predicted, correct = [], 0
        for images, files in self._batches("eval"):
            output = model(images)
            classes = getattr(output, "logits", output).argmax(1).tolist()
            correct += sum(c == int(f.name[:3]) for c, f in zip(classes, files, strict=True))
            predicted += classes
        return 100 * correct / len(predicted), predicted

    def divergences(self, model: torch.nn.Module, images: torch.Tensor) -> torch.Tensor:
        return kl_divergences(self.model, model, images)

    @torch.no_grad()
    def divergence(self, model: torch.nn.Module) -> float:
        """The mean KL divergence from the dense model, which is less noisy than top-1."""
        rows = [self.divergences(model, images) for images, _ in self._batches("eval")]
        return float(torch.cat(rows).mean())

    def training_samples(self) -> list[torch.Tensor]:
        return [image for images in self.calibration() for image in images]

    def training_batch(self, samples: Iterator[torch.Tensor]) -> torch.Tensor:
        from torchvision.transforms import RandomHorizontalFlip, RandomResizedCrop

        images = list(itertools.islice(samples, 16))
        crop, mirror = RandomResizedCrop(images[0].shape[1:], (0.36, 1)), RandomHorizontalFlip()
        views = torch.stack([mirror(crop(image)) for image in images])
        return views.contiguous(memory_format=torch.channels_last)


class Language:
    measure = "Perplexity"

    def __init__(self, folder: Path, name: str = "distilbert/distilgpt2") -> None:
        import transformers

        self.folder = folder / "text"
        load = transformers.AutoModelForCausalLM.from_pretrained
        self.model = load(name, dtype=torch.float32).eval()
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    def _windows(self, part: str) -> torch.Tensor:
        if part == "other":
            topics = pydoc_data.topics.topics
            text = "\n".join(topics[key] for key in sorted(topics))
        else:
            text = (self.folder / f"{part}.txt").read_text(encoding="utf-8")
        ids = torch.tensor(self.tokenizer(text, verbose=False)["input_ids"])
        return ids[: len(ids) // WINDOW * WINDOW].view(-1, WINDOW)

    def calibration(self) -> list[torch.Tensor]:
        return list(self._windows("calibration").split(2))

    def example(self) -> torch.Tensor:
        return self.calibration()[0][:1]

    @torch.no_grad()
    def other_score(self, model: torch.nn.Module) -> float:
        """Perplexity on text that is unlike the calibration."""
        windows = self._windows("other")[:OTHER_WINDOWS].split(1)
        return math.exp(sum(float(model(ids, labels=ids).loss) for ids in windows) / len(windows))

    def divergences(self, model: torch.nn.Module, ids: torch.Tensor) -> torch.Tensor:
        return kl_divergences(self.model, model, ids)

    @torch.no_grad()
    def divergence(self, model: torch.nn.Module) -> float:
        """The mean KL divergence from the dense model, on every fourth of the scored windows."""
        rows = [self.divergences(model, ids) for ids in self._windows("eval")[:WINDOWS:4].split(1)]
        return float(torch.cat(rows).mean())

    def training_samples(self) -> list[torch.Tensor]:
        return list(self._windows("calibration"))

    def training_batch(self, samples: Iterator[torch.Tensor]) -> torch.Tensor:
        return next(samples)[None]

    @torch.no_grad()
    def score(self, model: torch.nn.Module) -> tuple[float, list[int]]:
        """Perplexity, and every predicted token."""
        predicted, losses = [], []
        for ids in self._windows("eval")[:WINDOWS].split(1):
            output = model(ids, labels=ids)
            losses.append(float(output.loss))
            predicted += output.logits[0].argmax(1).tolist()
        return math.exp(sum(losses) / len(losses)), predicted
