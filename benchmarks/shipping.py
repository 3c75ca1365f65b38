"""Dense, int8, tnlayers, both, and Torch-Pruning: quality, bytes and speed in one run.

    python benchmarks/shipping.py DATA [--only resnet smol] [--work FOLDER]

Prints tables of docs/benchmarks.md. Nothing is trained. The image model runs in ONNX Runtime, with
static int8; the language model in torch, with torchao's int8 weights. The compressed models are
those of quality.py, whose `--work` folder saves making them again.
"""

from __future__ import annotations

import argparse
import copy
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import _baselines
import quality
import torch
import torch_pruning
from _timing import hardware, in_turns, markdown
from torch import nn

import tnlayers
from tnlayers.compress._export._api import export_quietly
from tnlayers.compress._export._onnx import onnx_function


def compressed(args: argparse.Namespace, name: str) -> nn.Module:
    quality.timed(args, name, "tnlayers")
    return tnlayers.load(quality.stem(args, name, "tnlayers"))


def pruned(
    make: Callable[[float], nn.Module], cost: Callable[[nn.Module], float], most: float
) -> nn.Module:
    """The least pruning that meets the budget."""
    low, high = 0.0, 0.9
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (low, middle) if cost(make(middle)) <= most else (middle, high)
    return make(high)


def by_magnitude(
    dense: nn.Module, example: torch.Tensor, kept: Callable[[Any], list[nn.Module]], ratio: float
) -> nn.Module:
    model = copy.deepcopy(dense)
    with torch.enable_grad():
        torch_pruning.pruner.BasePruner(
            model,
            example,
            importance=torch_pruning.importance.GroupMagnitudeImportance(p=2),
            pruning_ratio=ratio,
            ignored_layers=kept(model),
            output_transform=lambda output: getattr(output, "logits", output),
        ).step()
    return model.eval()


def rival(
    task: Any, case: quality.Case, kept: Callable[[Any], list[nn.Module]], example: torch.Tensor
) -> nn.Module:
    def cost(model: nn.Module) -> float:
        return _baselines.cost(model, case.resource, example)

    make = functools.partial(by_magnitude, task.model, example, kept)
    return pruned(make, cost, case.keep * cost(task.model))


def resnet(args: argparse.Namespace) -> str:
    case = quality.CASES["resnet"]
    task = case.task(args.data, case.model)
    small, example = compressed(args, "resnet"), task.example()
    models = {
        "dense": (task.model, False),
        "int8": (task.model, True),
        "tnlayers": (small, False),
        "both": (small, True),
        "Torch-Pruning": (rival(task, case, lambda model: [model.fc], example[:1]), False),
    }
    rows, calls = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for label, (model, int8) in models.items():
            path = Path(scratch, f"{label}.onnx")
            files = export_quietly(model, path, task.calibration(), int8, False).files
            run = onnx_function(path)

            def predict(images: torch.Tensor, run: Any = run) -> torch.Tensor:
                return run({"input": images})[0]

            size = sum(file.stat().st_size for file in files)
            rows.append([label, f"{task.score(predict)[0]:.1f}", f"{size / 1e6:.1f}"])
            calls.append(functools.partial(predict, example[:8]))
        times = in_turns(calls, 9)
    rows = [[*row, f"{times[0] / own:.2f}"] for row, own in zip(rows, times, strict=True)]
    return markdown([f"`{case.model}`, `keep_macs=0.5`", "Top-1", "MB", "Speed-up"], rows)


def stored_bytes(tensor: Any) -> int:
    if hasattr(tensor, "__tensor_flatten__"):
        return sum(stored_bytes(getattr(tensor, name)) for name in tensor.__tensor_flatten__()[0])
    return tensor.nbytes


def smol(args: argparse.Namespace) -> str:
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    def int8(model: nn.Module) -> nn.Module:
        # The head shares its weight with the table, which quantizing it would undo.
        model = copy.deepcopy(model)
        quantize_(model.model.layers, Int8WeightOnlyConfig())
        return model

    def all_but_hidden_units(model: nn.Module) -> list[nn.Module]:
        named = model.named_modules()
        return [own for name, own in named if name.endswith(("self_attn", "down_proj", "lm_head"))]

    case = quality.CASES["smol"]
    task = case.task(args.data, case.model)
    small, example = compressed(args, "smol"), task.example()
    task.model.config.use_cache = small.config.use_cache = False
    models = {
        "dense": task.model,
        "int8": int8(task.model),
        "tnlayers": small,
        "both": int8(small),
        "Torch-Pruning": rival(task, case, all_but_hidden_units, example[:, :8]),
    }
    with torch.no_grad():
        times = in_turns([functools.partial(model, example) for model in models.values()], 3)
    rows = []
    for (label, model), seconds in zip(models.items(), times, strict=True):
        blocks = model.model.layers
        sizes = [
            sum(map(stored_bytes, [*own.parameters(), *own.buffers()])) for own in (model, blocks)
        ]
        cells = [f"{task.score(model)[0]:,.2f}", *(f"{size / 1e6:.1f}" for size in sizes)]
        count = sum(parameter.numel() for parameter in blocks.parameters())
        rows.append([label, *cells, f"{sizes[1] / count:.3f}", f"{times[0] / seconds:.2f}"])
    header = ["Perplexity", "MB", "MB of the blocks", "Bytes a parameter there", "Speed-up"]
    return markdown([f"`{case.model}`, `keep_params=0.8`", *header], rows)


def main() -> None:
    tables = {"resnet": resnet, "smol": smol}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that benchmarks/_data.py describes")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--work", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    print(f"Measured on: {hardware()}")
    with tempfile.TemporaryDirectory() as scratch:
        args.work = args.work or Path(scratch)
        args.work.mkdir(parents=True, exist_ok=True)
        for name in args.only:
            print(f"\n{tables[name](args)}", flush=True)


if __name__ == "__main__":
    main()
