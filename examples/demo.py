"""Compress a pretrained ResNet-18, save it, load it, and compare it with the dense one.

The calibration is random crops of photographs that scikit-image and scikit-learn ship.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import skimage.data
import sklearn.datasets
import timm
import torch
from PIL import Image
from rich.console import Console
from rich.table import Table
from torchvision import transforms

import tnlayers

MODEL = "timm/resnet18.a1_in1k"
KEEP_MACS = 0.6
CALIBRATION = (
    "astronaut",
    "rocket",
    "camera",
    "coins",
    "brick",
    "grass",
    "gravel",
    "immunohistochemistry",
)
UNSEEN = ("chelsea", "coffee")


def photograph(name: str) -> Image.Image:
    return Image.fromarray(getattr(skimage.data, name)()).convert("RGB")


def crops(config: dict, count: int) -> Iterator[torch.Tensor]:
    """Batches of crops, turned and recoloured so that a few photographs stand for many."""
    arrays = [*sklearn.datasets.load_sample_images().images, skimage.data.stereo_motorcycle()[0]]
    scenes = [Image.fromarray(array) for array in arrays]
    # The scenes are the richest in objects, so they come up more often.
    photographs = [*map(photograph, CALIBRATION), *scenes, *scenes, photograph("astronaut")]
    crop = transforms.Compose(
        [
            transforms.RandomResizedCrop(config["input_size"][1:], scale=(0.08, 1.0)),
            transforms.RandomHorizontalFlip(),
            transforms.RandomVerticalFlip(0.25),
            transforms.ColorJitter(0.3, 0.3, 0.4, 0.25),
            transforms.ToTensor(),
            transforms.Normalize(config["mean"], config["std"]),
        ]
    )
    for start in range(0, count, 16):
        yield torch.stack(
            [crop(photographs[k % len(photographs)]) for k in range(start, start + 16)]
        )


def guesses(model: torch.nn.Module, image: torch.Tensor) -> str:
    with torch.no_grad():
        top = model(image[None])[0].softmax(0).topk(3)
    names = timm.data.ImageNetInfo()
    pairs = zip(top.values.tolist(), top.indices.tolist(), strict=True)
    return "\n".join(f"{p:4.0%} {names.index_to_description(k).split(',')[0]}" for p, k in pairs)


def main() -> None:
    console = Console()
    console.print(f"Compressing {MODEL} to {KEEP_MACS:.0%} of its MACs.", highlight=False)
    dense = timm.create_model(f"hf-hub:{MODEL}", pretrained=True).eval()
    config = timm.data.resolve_model_data_config(dense)
    # The last stage holds a quarter of the MACs, but would take most of the time and the data.
    small = tnlayers.compress_model(
        dense, crops(config, 192), keep_macs=KEEP_MACS, effort="quick", exclude="layer4"
    )
    console.print(tnlayers.report(small))

    with tempfile.TemporaryDirectory() as folder:
        tnlayers.save(small, folder)
        files = ", ".join(sorted(file.name for file in Path(folder).iterdir()))
        loaded = tnlayers.load(folder)
    console.print(f"\nSaved {files}, and loaded the model from them.", highlight=False)

    table = Table(
        "Photograph", "Dense", "Compressed", title="\nNot used for calibration", show_lines=True
    )
    transform = timm.data.create_transform(**config)
    for name in UNSEEN:
        image = transform(photograph(name))
        table.add_row(f"skimage.data.{name}", guesses(dense, image), guesses(loaded, image))
    console.print(table)


if __name__ == "__main__":
    main()
