"""Quality, speed, time and memory of `compress_model` at each effort, beside its rivals.

    python benchmarks/quality.py DATA [--only resnet gpt ...] [--methods tnlayers svd ...]

Prints the tables of docs/benchmarks.md. Each row runs from the start, in a process of its own, so
that its time and its peak memory are its own. With `--work FOLDER`, finished rows, and their
models, are kept for a later run. `--other CHECKOUT` adds a row for the tnlayers of that folder,
such as an earlier release.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import _adamw
import _baselines
import torch
from _data import Language, Vision
from _more_data import Retrieval, Spans, Speech
from _timing import hardware, in_turns, markdown, peak_gigabytes

import tnlayers


class Case(NamedTuple):
    task: type
    model: str
    resource: str
    keep: float
    methods: str = "tnlayers"
    stock: bool = False
    rates: tuple[float, ...] = ()  # at which plain AdamW gets the time that "thorough" adds


RESNET = "timm/resnet18.a1_in1k"
SMOL = "HuggingFaceTB/SmolLM2-135M"
CASES = {
    "resnet": Case(
        Vision,
        RESNET,
        "keep_macs",
        0.5,
        "svd tucker quick tnlayers thorough adamw no-data",
        rates=(3e-7, 1e-6, 3e-6),
    ),
    "gpt": Case(
        Language,
        "distilbert/distilgpt2",
        "keep_params",
        0.74,
        "svd quick tnlayers thorough adamw no-data",
        rates=(4e-6, 1.2e-5, 3.6e-5),
    ),
    "latency": Case(Vision, RESNET, "keep_latency", 0.75),
    "resnet50": Case(Vision, "timm/resnet50.a1_in1k", "keep_macs", 0.5),
    "vit": Case(Vision, "google/vit-base-patch16-224", "keep_macs", 0.5),
    "gpt2": Case(Language, "openai-community/gpt2", "keep_params", 0.8),
    "smol": Case(Language, SMOL, "keep_params", 0.8, "quick tnlayers"),
    "smol-0.7": Case(Language, SMOL, "keep_params", 0.7),
    "smol-stock": Case(Language, SMOL, "keep_params", 0.8, stock=True),
    "t5": Case(Spans, "google-t5/t5-small", "keep_params", 0.75),
    "minilm": Case(
        Retrieval,
        "sentence-transformers/all-MiniLM-L6-v2",
        "keep_macs",
        0.5,
        "tnlayers thorough adamw",
        rates=(4e-5, 1e-4, 3e-4),
    ),
    "whisper": Case(Speech, "openai/whisper-tiny", "keep_params", 0.7),
}
METHODS = {
    "dense": "dense",
    "svd": "plain SVD",
    "tucker": "tensorly-torch Tucker",
    "quick": 'tnlayers, `effort="quick"`',
    "tnlayers": "**tnlayers**",
    "thorough": 'tnlayers, `effort="thorough"`',
    "adamw": "tnlayers, then {steps} steps of AdamW at {rate:g}",
    "no-data": "tnlayers, no data",
    "other": "the other checkout",
}


def scored(task, model: torch.nn.Module) -> dict:
    row = dict(zip(("score", "predicted"), task.score(model), strict=True))
    if model is not task.model and hasattr(task, "divergence"):
        row["divergence"] = task.divergence(model)
    if type(task) is Language:
        row["other"] = task.other_score(model)
    return row


def run(data: Path, case: Case, method: str, seed: int, out: Path) -> dict:
    task = case.task(data, case.model)
    dense, example, start = task.model, task.example(), time.perf_counter()
    if method in ("svd", "tucker"):
        replace = _baselines.svd if method == "svd" else _baselines.tensorly_tucker
        model = _baselines.at_budget(dense, replace, case.resource, case.keep, example)
    else:
        calibration = None if method == "no-data" else task.calibration()
        options = {case.resource: case.keep, "seed": seed, "stock": case.stock}
        options |= {"effort": method} if method in ("quick", "thorough") else {}
        forward = getattr(task, "forward", None)
        model = tnlayers.compress_model(dense, calibration, forward=forward, **options)
        print(tnlayers.report(model), file=sys.stderr)
    row = {"seconds": time.perf_counter() - start, "memory": peak_gigabytes()}

    def call(net: torch.nn.Module) -> object:
        return net(**example) if isinstance(example, Mapping) else net(example)

    with torch.no_grad():
        rounds = 15 if case.resource == "keep_latency" else 3
        before, after = in_turns([lambda: call(dense), lambda: call(model)], rounds, seconds=5)
    row["speed"] = before / after
    for resource in {"keep_params", case.resource} - {"keep_latency"}:
        ours, theirs = (_baselines.cost(net, resource, example) for net in (model, dense))
        row[resource] = ours / theirs
    if method == "tnlayers":
        tnlayers.save(model, out)
    torch.save(model, f"{out}.pt")
    return row


def score(data: Path, case: Case, saved: Path | None) -> dict:
    task = case.task(data, case.model)
    return scored(task, torch.load(f"{saved}.pt", weights_only=False) if saved else task.model)


def count_steps(data: Path, case: Case, fit: Path, seconds: float) -> int:
    return _adamw.steps_in(seconds, case.task(data, case.model), tnlayers.load(fit))


def run_adamw(data: Path, case: Case, fit: Path, rate: float, steps: int) -> dict:
    task = case.task(data, case.model)
    model = _adamw.train(task, tnlayers.load(fit), rate, steps)
    return {"rate": rate, "steps": steps} | scored(task, model)


def kept(name: Path | str, function: Callable, *args: object, checkout: Path | None = None) -> Any:
    """The result in this file; or else that of the function, in a process of its own."""
    if not (file := Path(name)).exists():
        with (
            # A spawned process takes over this path, and imports tnlayers anew.
            mock.patch.object(sys, "path", [str(checkout)] * bool(checkout) + sys.path),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            file.write_text(json.dumps(pool.submit(function, *args).result()))
    return json.loads(file.read_text())


def stem(args: argparse.Namespace, name: str, method: str) -> Path:
    """Where a row is kept, but for the ends of its files' names."""
    if method == "other":
        method += "-" + hashlib.sha256(bytes(args.other.resolve())).hexdigest()[:8]
    return args.work / f"{name}-{method}-{args.seed}"


def timed(args: argparse.Namespace, name: str, method: str) -> dict:
    """The part of a row that needs a quiet machine."""
    case, path = CASES[name], stem(args, name, method)
    if method != "adamw":
        given = args.data, case, method, args.seed, path
        return kept(f"{path}.json", run, *given, checkout=args.other if method == "other" else None)
    fit, thorough = (timed(args, name, own) for own in ("tnlayers", "thorough"))
    given = args.data, case, stem(args, name, "tnlayers"), thorough["seconds"] - fit["seconds"]
    steps = kept(f"{path}.json", count_steps, *given)
    return fit | {"seconds": thorough["seconds"], "memory": 0, "steps": steps}


def trained(args: argparse.Namespace, name: str, rate: float) -> dict:
    steps, fit = timed(args, name, "adamw")["steps"], stem(args, name, "tnlayers")
    file = f"{stem(args, name, 'adamw')}-{rate}.json"
    return kept(file, run_adamw, args.data, CASES[name], fit, rate, steps)


def measured(args: argparse.Namespace, name: str, method: str) -> dict:
    case, path = CASES[name], stem(args, name, method)
    if method == "dense":
        return kept(
            args.work / f"{case.model.replace('/', '-')}.json", score, args.data, case, None
        )
    row = timed(args, name, method)
    if method != "adamw":
        return row | kept(f"{path}-score.json", score, args.data, case, path)
    # The rival may pick its rate by the very divergence that is scored.
    rows = [trained(args, name, rate) for rate in case.rates]
    print(name, {own["rate"]: own["divergence"] for own in rows}, file=sys.stderr)
    return row | min(rows, key=lambda own: own["divergence"])


def cells(case: Case, row: dict, dense: dict) -> list[str]:
    same = sum(a == b for a, b in zip(dense["predicted"], row["predicted"], strict=True))
    score = f"{row['score']:,.1f}" + (f" ({row['other']:,.1f})" if "other" in row else "")
    found = [score, f"{100 * same / len(row['predicted']):.1f}%"]
    if "speed" not in row:
        return [found[0], *[""] * 7]
    found.append(f"{row['divergence']:.4f}" if "divergence" in row else "")
    share = row.get(case.resource, 1 / row["speed"])
    found += [f"{share:.3f}", f"{row['keep_params']:.2f}", f"{row['speed']:.2f}"]
    return [*found, f"{row['seconds']:.0f} s", f"{row['memory']:.1f} GB" * bool(row["memory"])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that benchmarks/_data.py describes")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES)[:3])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--work", type=Path, metavar="FOLDER")
    parser.add_argument("--other", type=Path, metavar="CHECKOUT")
    args = parser.parse_args()
    if args.other and not (args.other / "tnlayers").is_dir():
        parser.error(f"{args.other} holds no folder named tnlayers")
    for part in ("images/calibration", "images/eval", "text/calibration.txt", "text/eval.txt"):
        if not (args.data / part).exists():
            parser.error(f"{args.data / part} is missing")

    print(f"Measured on: {hardware()}")
    columns, others = (
        ["Agreement", "Divergence", "Kept", "Size", "Speed-up", "Time", "Peak memory"],
        [],
    )
    with tempfile.TemporaryDirectory() as scratch:
        args.work = args.work or Path(scratch)
        args.work.mkdir(parents=True, exist_ok=True)
        for name in args.only:
            case, dense, rows = CASES[name], measured(args, name, "dense"), []
            methods = [own for own in case.methods.split() if own in args.methods]
            if args.other:
                methods.append("other")
            for method in ("dense", *methods):
                row = measured(args, name, method)
                rows.append([METHODS[method].format(**row), *cells(case, row, dense)])
                print(name, rows[-1], file=sys.stderr, flush=True)
            title = (
                f"`{case.model}`",
                f"`{case.resource}={case.keep}`" + ", `stock=True`" * case.stock,
            )
            if methods == ["tnlayers"]:
                others.append([*title, case.task.measure, rows[0][1], *rows[-1][1:]])
            else:
                table = markdown(["Method", case.task.measure, *columns], rows)
                print(f"\n{' at '.join(title)}:\n\n{table}", flush=True)
    if others:
        header = ["Model", "Budget", "Measure", "Dense", "Compressed", *columns]
        print(f"\n{markdown(header, others)}")


if __name__ == "__main__":
    main()
