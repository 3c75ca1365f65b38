"""The examples for other frameworks, where those are installed. They are no dependencies."""

import re
from pathlib import Path

import pytest
import torch
from PIL import Image

PAGE = Path(__file__).parent.parent / "docs" / "frameworks.md"
PACKAGES = ["segmentation_models_pytorch", "monai", "torch_geometric", "ultralytics"]
SECTIONS = dict(zip(PACKAGES, PAGE.read_text(encoding="utf-8").split("\n## ")[1:], strict=True))


def write_detection_data():
    for folder in ("images", "labels", "settings"):
        Path(folder).mkdir()
    for k, pixels in enumerate(torch.randint(256, (8, 64, 64, 3), dtype=torch.uint8)):
        Image.fromarray(pixels.numpy()).save(f"images/{k}.jpg")
        Path(f"labels/{k}.txt").write_text(f"{k} 0.5 0.5 0.4 0.4")
    Path("data.yaml").write_text(f"{{path: {Path.cwd()}, train: images, val: images, nc: 80}}")


@pytest.mark.slow
@pytest.mark.parametrize("package", PACKAGES)
def test_the_examples_of_a_framework_run(package, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_detection_data()
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path / "settings"))
    monkeypatch.setenv("YOLO_OFFLINE", "true")
    monkeypatch.setenv("YOLO_AUTOINSTALL", "false")
    pytest.importorskip(package)
    scope = {"__name__": "example"}
    for block in re.findall(r"^```python\n(.*?)^```", SECTIONS[package], re.M | re.S):
        exec(compile(block, PAGE.name, "exec"), scope)
