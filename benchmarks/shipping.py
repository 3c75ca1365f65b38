"""What a compressed model is worth where it is served, beside what a user would do without it.

    python benchmarks/shipping.py DATA [--only minilm sst2 ...] [--work FOLDER]

Prints tables of docs/benchmarks.md. Most rows run in ONNX Runtime with int8, on one thread, beside
dense int8 and beside a rival that keeps the best few blocks and gets the same time of AdamW.
`whisper` times transcription there. `smol` runs in torch, with torchao's int8 weights.
With `--work FOLDER`, finished models are kept for a later run.
"""

from __future__ import annotations

import argparse
import copy
import functools
import itertools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import _adamw
import _baselines
import quality
import torch
import torch_pruning
from _more_data import Speech
from _served_tasks import Embeddings, Labels, Photographs, Reranking
from _timing import hardware, in_turns, markdown
from torch import nn

import tnlayers
from tnlayers.compress._export._api import export_quietly
from tnlayers.compress._export._generation import Generator, for_generation
from tnlayers.compress._export._onnx import onnx_function

WHISPER, WHISPER_KEEP, WHISPER_TOKENS = "openai/whisper-base", 0.75, 64
WHISPER_BATCHES = 16  # of calibration, with four clips each


class Case(NamedTuple):
    task: type
    model: str
    speed: float  # the aim, as times dense int8
    rate: float  # of the rival's AdamW


MINILM = "sentence-transformers/all-MiniLM-L6-v2"
VIT = "google/vit-base-patch16-224"
CASES = {
    "minilm": Case(Embeddings, MINILM, 2.0, 2e-4),
    "minilm-1.5": Case(Embeddings, MINILM, 1.5, 1e-4),
    "sst2": Case(Labels, "distilbert/distilbert-base-uncased-finetuned-sst-2-english", 2.5, 5e-5),
    "reranker": Case(Reranking, "cross-encoder/ms-marco-MiniLM-L6-v2", 1.7, 5e-5),
    "resnet": Case(Photographs, quality.RESNET, 1.7, 1e-4),
    "vit": Case(Photographs, VIT, 1.6, 2e-5),
    "vit-1.3": Case(Photographs, VIT, 1.3, 2e-5),
}


def make_ours(data: Path, case: Case, seed: int, out: str) -> dict:
    task, start = case.task(data, case.model), time.perf_counter()
    small = tnlayers.compress_model(
        task.model,
        task.calibration(),
        keep_latency=1 / case.speed,
        runtime="onnx-int8",
        effort="thorough",
        example_inputs=task.example(),
        forward=task.forward,
        seed=seed,
    )
    print(tnlayers.report(small), file=sys.stderr)
    torch.save(small, out)
    return {"seconds": time.perf_counter() - start}


def make_rival(data: Path, case: Case, seconds: float, out: str) -> dict:
    task = case.task(data, case.model)
    fewer, blocks = _baselines.best_blocks(task, 1 / case.speed)
    steps = _adamw.steps_in(seconds, task, fewer)
    torch.save(_adamw.train(task, fewer, case.rate, steps), out)
    return {"steps": steps, "blocks": blocks}


def made(args: argparse.Namespace, name: str) -> tuple[str, dict, dict]:
    """Where the two models are, but for the ends of the files' names; and their records."""
    case, stem = CASES[name], f"{args.work}/served-{name}-{args.seed}"
    ours = quality.kept(f"{stem}.json", make_ours, args.data, case, args.seed, f"{stem}.pt")
    if args.without_rival and not Path(f"{stem}-rival.json").exists():
        return stem, ours, {}
    given = args.data, case, ours["seconds"], f"{stem}-rival.pt"
    return stem, ours, quality.kept(f"{stem}-rival.json", make_rival, *given)


def first_output(path: Path) -> Callable[[Any], torch.Tensor]:
    run = onnx_function(path)
    return lambda batch: run(batch if isinstance(batch, dict) else {"input": batch})[0]


@torch.no_grad()
def served(args: argparse.Namespace, name: str) -> list[list[str]]:
    case, (stem, ours, theirs) = CASES[name], made(args, name)
    task = case.task(args.data, case.model)
    models = {
        "dense int8": task.model,
        "**tnlayers**": torch.load(f"{stem}.pt", weights_only=False),
    }
    if theirs:
        label = "{blocks} blocks, {steps:,} steps of AdamW".format(**theirs)
        models[label] = torch.load(f"{stem}-rival.pt", weights_only=False)

    def in_torch(batch: Any) -> torch.Tensor:
        output = task.model(**batch) if isinstance(batch, dict) else task.model(batch)
        return output if torch.is_tensor(output) else output[0]

    truth, example, rows, calls = task.outputs(in_torch), task.example(), [], []
    with tempfile.TemporaryDirectory() as scratch:
        for k, (label, model) in enumerate(models.items()):
            path = Path(scratch, f"{k}.onnx")
            export_quietly(model, path, task.calibration(), True, False)
            run, size = first_output(path), f"{path.stat().st_size / 1e6:.1f}"
            rows.append([label, f"{task.measure}: {task.quality(truth, task.outputs(run))}", size])
            calls.append(functools.partial(run, example))
    times = in_turns(calls, 9)
    spent = ["", *[f"{ours['seconds'] / 60:.0f} min"] * 2]
    titles = [f"`{case.model.partition('/')[2]}`, aim {case.speed}", "", ""]
    return [
        [title, label, f"{times[0] / seconds:.2f}", *cells, took]
        for title, (label, *cells), seconds, took in zip(titles, rows, times, spent, strict=False)
    ]


def make_whisper(data: Path, seed: int, out: str) -> dict:
    task = Speech(data, WHISPER)
    features = task.example()["input_features"][:1]
    small = tnlayers.compress_model(
        task.model,
        itertools.islice(task.calibration(), WHISPER_BATCHES),
        keep_latency=WHISPER_KEEP,
        runtime="onnx-int8",
        example_inputs={"input_features": features, "max_new_tokens": WHISPER_TOKENS},
        seed=seed,
    )
    print(tnlayers.report(small), file=sys.stderr)
    torch.save(small, out)
    return {}


@torch.no_grad()
def whisper(args: argparse.Namespace) -> str:
    """The word error rate is taken in torch. The time is of the encoder, and of so many tokens."""
    stem, task = f"{args.work}/served-whisper-{args.seed}", Speech(args.data, WHISPER)
    quality.kept(f"{stem}.json", make_whisper, args.data, args.seed, f"{stem}.pt")
    models = {"dense": task.model, "**tnlayers**": torch.load(f"{stem}.pt", weights_only=False)}
    clip = {key: own[:1] for key, own in task.example().items()}
    inputs = for_generation(task.model, clip, WHISPER_TOKENS)
    target = Generator(task.model, [inputs], WHISPER_TOKENS)
    calls = [functools.partial(target.in_torch, inputs)]
    with tempfile.TemporaryDirectory() as scratch:
        for k, model in enumerate(models.values()):
            export_quietly(model, Path(scratch, str(k)), [clip], True, True)
            calls.append(functools.partial(target.opened(Path(scratch, str(k))), inputs))
    labels = ["dense, in torch", *(f"{label}, int8" for label in models)]
    rates = [f"{task.score(model)[0]:.1f}" for model in models.values()]
    times = in_turns(calls, 5)
    rows = zip(labels, times, [rates[0], "", rates[1]], strict=True)
    header = [f"`{WHISPER}`", "Seconds a clip", "Times dense int8", "Word error rate, in torch"]
    return markdown(header, [[a, f"{b:.2f}", f"{times[1] / b:.2f}", c] for a, b, c in rows])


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
    tables = {"whisper": whisper, "smol": smol}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that benchmarks/_data.py describes")
    parser.add_argument("--only", nargs="+", choices=[*CASES, *tables], default=[*CASES, *tables])
    parser.add_argument("--without-rival", action="store_true", help="which doubles the time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--work", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    print(f"Measured on: {hardware()}")
    with tempfile.TemporaryDirectory() as scratch:
        args.work = args.work or Path(scratch)
        args.work.mkdir(parents=True, exist_ok=True)
        if rows := [row for name in args.only if name in CASES for row in served(args, name)]:
            header = ["Model", "Method", "Times dense int8", "Quality", "MB", "Time to make"]
            print(f"\n{markdown(header, rows)}", flush=True)
        for name in filter(tables.get, args.only):
            print(f"\n{tables[name](args)}", flush=True)


if __name__ == "__main__":
    main()
