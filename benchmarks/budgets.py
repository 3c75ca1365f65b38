"""How steady the search is from budget to budget, and what `min_metric` and `sweep` are worth.

    python benchmarks/budgets.py [--tables steadiness floor sweep] [--data DATA]

Prints the tables of docs/choosing.md. Only `sweep` needs the data folder.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from _data import Vision
from _small_models import MODELS, train
from _timing import hardware, markdown

import tnlayers

BUDGETS = [0.02, 0.03, 0.045, 0.07, 0.1, 0.15, 0.23, 0.35, 0.53, 0.8]
SINGLE_FORMATS = ["lowrank", "skeleton", "narrow", "tt", "cp", "tucker"]
ALLOWED_DROP = 3.0  # points under the dense model, for the floor
FINE_STEP, FAILURES_TO_STOP = 1.04, 6
SWEPT_MACS = [0.3, 0.4, 0.5, 0.6, 0.7]
trained = functools.cache(train)


def scores(name: str, seed: int, formats: list[str] | None) -> dict[float, float]:
    """By budget, for those that can be reached."""
    model, calibration, score = trained(name, seed)
    options = {"metric": score, "formats": formats, "seed": seed, "progress": False}
    try:
        found = tnlayers.sweep(model, calibration, keep_params=BUDGETS, **options)
    except tnlayers.CompressionError as error:  # A format may apply to none of the layers.
        print(name, seed, formats, error, file=sys.stderr)
        return {}
    result = {k: own.metric.after for k, own in zip(BUDGETS, found.reports, strict=True) if own}
    print(name, seed, formats, {k: round(own, 1) for k, own in result.items()}, file=sys.stderr)
    return result


def _worst(gaps: list[float]) -> str:
    return f"{max(0, *gaps):.1f} ({sum(own > 2 for own in gaps)} of {len(gaps)})"


def steadiness(args: argparse.Namespace) -> Iterator[list[str]]:
    for name in args.models:
        dense, means, to_smaller, to_single = [], {}, [], []
        for seed in args.seeds:
            ours = scores(name, seed, None)
            singles = [scores(name, seed, [own]) for own in SINGLE_FORMATS]
            for budget, score in ours.items():
                means.setdefault(budget, []).append(score)
                to_smaller.append(max(own for k, own in ours.items() if k <= budget) - score)
                to_single.append(max(own.get(budget, 0) for own in singles) - score)
            dense.append(trained(name, seed).score(trained(name, seed).model))
        shown = (dense, *(means.get(own) for own in BUDGETS[1:8:2]))
        cells = ("-" if own is None else f"{statistics.fmean(own):.1f}" for own in shown)
        yield [name, *cells, _worst(to_smaller), _worst(to_single)]


def _floor_and_fine(name: str, seed: int) -> tuple[float, int]:
    """The size that `min_metric` finds, over the least that a fine sweep does; and its fits."""
    model, calibration, score = trained(name, seed)
    least, calls = score(model) - ALLOWED_DROP, itertools.count()
    compress = functools.partial(
        tnlayers.compress_model, model, calibration, seed=seed, progress=False
    )

    def counted(model: Any) -> float:
        next(calls)
        return score(model)

    found = best = tnlayers.report(compress(metric=counted, min_metric=least)).params.kept
    # Larger models cannot lower the sweep's result, so it starts here, and goes down.
    keep, failures = found, 0
    while failures < FAILURES_TO_STOP:
        keep /= FINE_STEP
        try:
            small = compress(keep_params=keep)
        except tnlayers.BudgetError:
            break
        if score(small) >= least:
            best, failures = min(best, tnlayers.report(small).params.kept), 0
        else:
            failures += 1
    print(name, seed, f"min_metric {found:.4f}, fine sweep {best:.4f}", file=sys.stderr)
    return found / best, next(calls) - 1  # The first call is on the dense model.


def floor(args: argparse.Namespace) -> Iterator[list[str]]:
    for name in args.models:
        ratios, fits = zip(*(_floor_and_fine(name, seed) for seed in args.seeds), strict=True)
        yield [name, ", ".join(f"{own:.2f}" for own in ratios), str(max(fits))]


def sweep(args: argparse.Namespace) -> Iterator[list[str]]:
    task, start = Vision(args.data), time.perf_counter()
    for keep in SWEPT_MACS:
        tnlayers.compress_model(task.model, task.calibration(), keep_macs=keep)
    apart, start = time.perf_counter() - start, time.perf_counter()
    tnlayers.sweep(task.model, task.calibration(), keep_macs=SWEPT_MACS)
    together = time.perf_counter() - start
    yield ["ResNet-18", f"{apart:.0f} s", f"{together:.0f} s", f"{together / apart:.2f}"]


TABLES = {
    steadiness: [
        *("", "Dense", *(f"At {own:g}" for own in BUDGETS[1:8:2])),
        *("Most below a smaller budget (over 2 points)", "Most below a single format"),
    ],
    floor: ["", "Size over the fine sweep's, by seed", "Fits"],
    sweep: ["", "Five calls", "One sweep", "Ratio"],
}


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), [own.__name__ for own in TABLES]
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--data", type=Path, help="the folder that benchmarks/_data.py describes")
    args = parser.parse_args()
    if "sweep" in args.tables and args.data is None:
        parser.error("the sweep table needs --data")
    print(f"Measured on: {hardware()}")
    for rows, header in TABLES.items():
        if rows.__name__ in args.tables:
            print(f"\n{markdown(header, list(rows(args)))}", flush=True)


if __name__ == "__main__":
    main()
