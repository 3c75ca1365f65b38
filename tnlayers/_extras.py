"""Importing an optional dependency, with the install command if it is missing."""

from __future__ import annotations

import importlib
from typing import Any

_EXTRAS = {
    "transformers": "hf",
    "huggingface_hub": "hf",
    "accelerate": "hf",
    "diffusers": "diffusers",
    "sentence_transformers": "sentence",
    "torchao": "torchao",
    "gguf": "gguf",
    "onnx": "onnx",
    "onnxruntime": "onnx",
    "onnxscript": "onnx",
    "pyarrow": "data",
    "soundfile": "data",
    "soxr": "data",
    "timm": "vision",
    "torchvision": "vision",
    "PIL": "vision",
    "pytorch_lightning": "lightning",
    "matplotlib": "plot",
    "mlxtend": "lightning",
}


def require(module: str) -> Any:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f"this needs {package}, which is not installed: "
            f'pip install "tnlayers[{_EXTRAS[package]}]"'
        ) from error
