"""Quality, speed, time and memory of `compress_model` at its defaults, beside two baselines.

    python benchmarks/quality.py DATA [--only resnet gpt] [--methods tnlayers svd ...]

Prints the table of docs/benchmarks.md. Each row runs in a process of its own, so that its peak
memory is its own.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import _baselines
import torch
from _data import Language, Vision
from _timing import hardware, in_turns, markdown, peak_gigabytes

import tnlayers

CASES = {"resnet": (Vision, "keep_macs", 0.5), "gpt": (Language, "keep_params", 0.74)}
METHODS = {
    "dense": "dense",
    "svd": "plain SVD",
    "tucker": "tensorly-torch Tucker",
    "tnlayers": "**tnlayers**",
    "no-data": "tnlayers, no data",
}


def run(folder: Path, case: str, method: str, seed: int) -> dict:
    kind, resource, keep = CASES[case]
    task = kind(folder)
    dense, example = task.model, task.example()
    start = time.perf_counter()
    if method == "dense":
        model = dense
    elif method in ("svd", "tucker"):
        replace = _baselines.svd if method == "svd" else _baselines.tensorly_tucker
        model = _baselines.at_budget(dense, replace, resource, keep, example)
    else:
        calibration = task.calibration() if method == "tnlayers" else None
        model = tnlayers.compress_model(dense, calibration, seed=seed, **{resource: keep})
        print(tnlayers.report(model), file=sys.stderr)
    seconds, memory = time.perf_counter() - start, peak_gigabytes()
    score, predicted = task.score(model)
    row = {"score": score, "predicted": predicted}
    if method != "dense":
        with torch.no_grad():
            before, after = in_turns([lambda: dense(example), lambda: model(example)], rounds=5)
        kept = _baselines.cost(model, resource, example) / _baselines.cost(dense, resource, example)
        row |= {"kept": kept, "speed": before / after, "seconds": seconds, "memory": memory}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that benchmarks/_data.py describes")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for part in ("images/calibration", "images/eval", "text/calibration.txt", "text/eval.txt"):
        if not (args.data / part).exists():
            parser.error(f"{args.data / part} is missing")

    print(f"Measured on: {hardware()}")
    for case in args.only:
        kind, resource, keep = CASES[case]
        rows, reference = [], []
        for method in dict.fromkeys(["dense", *args.methods]):
            if method == "tucker" and kind is not Vision:
                continue  # It is a format for convolutions.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row = pool.submit(run, args.data, case, method, args.seed).result()
            reference = reference or row["predicted"]
            same = sum(a == b for a, b in zip(reference, row["predicted"], strict=True))
            cells = [METHODS[method], f"{row['score']:,.1f}", f"{100 * same / len(reference):.1f}%"]
            if method != "dense":
                cells += [f"{row['kept']:.3f}", f"{row['speed']:.2f}", f"{row['seconds']:.0f} s"]
                cells += [f"{row['memory']:.1f} GB"]
            rows.append(cells + [""] * (7 - len(cells)))
            print(rows[-1], file=sys.stderr, flush=True)
        header = ["Method", kind.measure, "Agreement", "Kept", "Speed-up", "Time", "Peak memory"]
        print(f"\n`{kind.name}` at `{resource}={keep}`:\n\n{markdown(header, rows)}", flush=True)


if __name__ == "__main__":
    main()
