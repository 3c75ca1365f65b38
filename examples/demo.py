"""Compress a pretrained ResNet-18, and set it beside the dense one in ONNX Runtime, both in int8.

The calibration is random crops of a dozen photographs that scikit-image and scikit-learn ship.
A few hundred different photographs, and more effort, keep far more of the accuracy.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import onnxruntime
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
KEEP_MACS = 0.4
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


def guesses(model: Callable[[torch.Tensor], torch.Tensor], image: torch.Tensor) -> str:
    with torch.no_grad():
        top = model(image[None])[0].softmax(0).topk(3)
    names = timm.data.ImageNetInfo()
    pairs = zip(top.values.tolist(), top.indices.tolist(), strict=True)
    return "\n".join(f"{p:4.0%} {names.index_to_description(k).split(',')[0]}" for p, k in pairs)


def in_onnx_runtime(path: Path) -> Callable[[torch.Tensor], torch.Tensor]:
    session = onnxruntime.InferenceSession(path)
    return lambda images: torch.from_numpy(session.run(None, {"input": images.numpy()})[0])


def main() -> None:
    console = Console(highlight=False)
    console.print(f"Compressing {MODEL} to {KEEP_MACS:.0%} of its MACs.")
    torch.manual_seed(0)
    dense = timm.create_model(f"hf-hub:{MODEL}", pretrained=True).eval()
    config = timm.data.resolve_model_data_config(dense)
    calibration = list(crops(config, 192))
    small = tnlayers.compress_model(
        dense, calibration, keep_macs=KEEP_MACS, effort="quick", multiple_of=32
    )
    console.print(tnlayers.report(small))

    console.print("\nExporting it with int8.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "small.onnx")
        exported = tnlayers.export(small, path, calibration[:2], int8=True)
        sizes, served = (exported.dense_bytes, path.stat().st_size), in_onnx_runtime(path)

    table = Table("", "Dense", "Compressed", show_lines=True)
    table.add_row("Size with int8", *(f"{size / 1e6:.1f} MB" for size in sizes))
    times = (f"{1000 * own:.0f} ms" for own in (exported.dense_seconds, exported.seconds))
    table.add_row("8 images in ONNX Runtime, with int8", *times)
    transform = timm.data.create_transform(**config)
    for name in UNSEEN:
        image = transform(photograph(name))
        label = f"skimage.data.{name}, unseen;\nthe dense model in float32"
        table.add_row(label, guesses(dense, image), guesses(served, image))
    console.print(table)


if __name__ == "__main__":
    main()
