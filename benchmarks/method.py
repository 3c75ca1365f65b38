"""The choices behind the defaults of `compress_model`, each beside its alternatives.

    python benchmarks/method.py DATA [--only text images] [--resume FOLDER]

docs/method.md has the conclusions. The measure is the distance from the dense model on the last
128 samples of the calibration, which are kept from `compress_model`. No `eval` file is read.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
from _data import Vision
from _more_data import Retrieval
from _timing import hardware, markdown

import tnlayers
from tnlayers.compress._distill import _student
from tnlayers.compress._steps import _analyse

STEPS = 40


def with_policy(**changes) -> tuple:
    def decide(*args, usual=_analyse.decide_policy):
        return dataclasses.replace(usual(*args), **changes)

    return _analyse, "decide_policy", decide


def compressed(task, batches: list, patches: list[tuple], **options) -> torch.nn.Module:
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        return tnlayers.compress_model(task.model, batches, progress=False, **options)


def text(data: Path, resume: Path) -> str:
    task, rows = Retrieval(data, "sentence-transformers/all-MiniLM-L6-v2"), []
    batches = list(task.calibration())

    @torch.no_grad()
    def states(model: torch.nn.Module) -> torch.Tensor:
        return torch.cat(
            [model(**b).last_hidden_state[b["attention_mask"] > 0] for b in batches[-4:]]
        )

    dense = states(task.model)
    variants = {
        "losses as estimated": ([with_policy(trial_rounds=0)], 0),
        "corrected once by measured error": ([with_policy(trial_rounds=1)], 0),
        "allocated and checked again (the default)": ([], 0),
        f"and {STEPS} steps of distillation on the outputs": (
            [(_student, "_FEATURE_WEIGHT", 0.0)],
            STEPS,
        ),
        "with inner features matched too (the default)": ([], STEPS),
    }
    for name, (patches, steps) in variants.items():
        options = {"keep_params": 0.6, "distill_steps": steps, "resume": resume}
        small = compressed(task, batches[:-4], patches, **options)
        rows.append([name, f"{(states(small) - dense).square().sum() / dense.square().sum():.4f}"])
        print(rows[-1], file=sys.stderr, flush=True)
    return markdown(["all-MiniLM-L6-v2 at `keep_params=0.6`", "Relative squared error"], rows)


@torch.no_grad()
def reestimated(model: torch.nn.Module, batches: list) -> torch.nn.Module:
    torch.optim.swa_utils.update_bn(batches, model)
    return model


def images(data: Path, resume: Path) -> str:
    task, rows = Vision(data), []
    everything = list(task.calibration())
    batches, withheld = everything[:-4], torch.cat(everything[-4:])

    @torch.no_grad()
    def log_odds(model: torch.nn.Module) -> torch.Tensor:
        return torch.cat([model(x).log_softmax(1) for x in withheld.split(32)])

    def add(name: str, model: torch.nn.Module) -> None:
        kl = torch.nn.functional.kl_div(log_odds(model), dense, None, None, "batchmean", True)
        rows.append([name, f"{kl:.4f}"])
        print(rows[-1], file=sys.stderr, flush=True)

    dense, options = log_odds(task.model), {"keep_macs": 0.5, "resume": resume}
    add("the fit alone", fit := compressed(task, batches, [], **options))
    mixed = torch.cat(batches)[torch.randperm(32 * len(batches))][:256].split(32)
    add("with batch norms estimated anew", reestimated(fit, list(mixed)))
    return markdown(["ResNet-18 at `keep_macs=0.5`", "KL divergence"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (text, images)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that benchmarks/_data.py describes")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--resume", type=Path, help="keeps the fits, which the variants share")
    args = parser.parse_args()
    torch.manual_seed(0)
    print(f"Measured on: {hardware()}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.only:
            print(f"\n{parts[name](args.data, args.resume or Path(scratch))}", flush=True)


if __name__ == "__main__":
    main()
