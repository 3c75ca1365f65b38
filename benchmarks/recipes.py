"""Each recipe beside its dense twin, trained on the same data for the same steps.

    python benchmarks/recipes.py [--only tt_mlp cp_cnn ...] [--data DATA]

Prints the tables of docs/training.md. `small_gpt` stands beside the two dense models that are
nearest in parameters, and trains at their best rate. `--data`, the folder of `_data.py`, adds
ResNet-18, compressed and distilled on photographs, beside one-shot compression to the same budget.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import logging
import math
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch
from _baselines import cost
from _data import Vision
from _timing import hardware, markdown

import tnlayers
from tnlayers.recipes.cli import RecipeCLI

# For each: the flag that makes the dense twin, the seeds, and the measure and its split.
RECIPES = {
    "tt_mlp": ("--model.format=null", 3, "test_accuracy"),
    "cp_cnn": ("--model.format=null", 3, "test_accuracy"),
    "tucker_embedding": ("--model.format=null", 3, "val_loss"),
    "finetune_vision": ("--trainer.callbacks=[]", 1, "test_accuracy"),
    "distill_language": ("--trainer.callbacks=[]", 1, "test_label_loss"),
}
# Adam moves factors much further than a dense weight at one rate, so this twin gets its own.
TWIN_RATES = {"finetune_vision": (5e-4, 2e-3, 8e-3)}
GPT_RATES = (4e-3, 8e-3, 1.2e-2, 1.6e-2)
MEASURES = {
    "test_accuracy": ("test accuracy", lambda value: f"{100 * value:.1f}%"),
    "val_loss": ("validation loss", lambda value: f"{value:.3f}"),
    "test_label_loss": ("test perplexity", lambda value: f"{math.exp(value):.1f}"),
}


def train(name: str, measure: str | None, *flags: str) -> tuple[RecipeCLI, float, float]:
    """The run, its score and its seconds."""
    quiet = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        config = ["fit", "--config", name, *quiet]
        start = time.perf_counter()
        run = RecipeCLI([*config, f"--trainer.default_root_dir={folder}", *flags])
        seconds = time.perf_counter() - start
        run.validated = dict(run.trainer.callback_metrics)  # A test would overwrite them.
        if measure is None:
            return run, math.nan, seconds
        score = run.trainer.test if measure.startswith("test") else run.trainer.validate
        return run, score(run.model, run.datamodule, verbose=False)[0][measure], seconds


def sizes(run: RecipeCLI) -> list[int]:
    """Parameters, those of a table if the network starts with one, and MACs."""
    network, batch = run.model.network.eval(), next(iter(run.datamodule.val_dataloader()))
    x = (
        batch["input_ids"]
        if isinstance(batch, dict)
        else run.model.on_after_batch_transfer(batch, 0)[0]
    )
    first = next(network.children())
    table = cost(first, "keep_params", x) if "Embedding" in type(first).__name__ else 0
    return [cost(network, "keep_params", x), table, cost(network, "keep_macs", x)]


def best_twin(name: str, measure: str, *flags: str) -> tuple[RecipeCLI, float, float]:
    """The dense twin, at the learning rate that does best on the validation split."""
    if name not in TWIN_RATES:
        return train(name, measure, *flags)
    runs = [train(name, measure, *flags, f"--model.lr={rate}") for rate in TWIN_RATES[name]]
    scores = [float(run.validated["val_accuracy"]) for run, _, _ in runs]
    print(name, dict(zip(TWIN_RATES[name], scores, strict=True)), file=sys.stderr)
    return runs[scores.index(max(scores))]


def row(name: str) -> list[str]:
    twin, seeds, measure = RECIPES[name]
    label, show = MEASURES[measure]
    # A dense student is its own teacher, and has nothing to learn.
    idle = ["--trainer.max_epochs=0"] * (name == "distill_language")
    seeded = [f"--seed_everything={seed}" for seed in range(seeds)]
    dense = [best_twin(name, measure, seed, twin, *idle) for seed in seeded]
    small = [train(name, measure, seed) for seed in seeded]
    scores = [show(statistics.mean(score for _, score, _ in runs)) for runs in (dense, small)]
    params, table, macs = (
        a and b / a for a, b in zip(sizes(dense[0][0]), sizes(small[0][0]), strict=True)
    )
    kept = f"{params:.2f}" + (f" ({table:.2f} of the table)" if table else "")
    return [f"`{name}`", label, *scores, kept, f"{macs:.2f}", f"{small[0][2]:.0f} s"]


def small_gpt() -> str:
    def runs(seeds: range, *flags: str) -> list[tuple[RecipeCLI, float, float]]:
        return [train("small_gpt", "val_loss", f"--seed_everything={s}", *flags) for s in seeds]

    def parameters(*flags: str) -> int:
        run = train("small_gpt", None, "--trainer.max_epochs=0", *flags)[0]
        return sum(parameter.numel() for parameter in run.model.parameters())

    def dense(width: int) -> tuple[str, str]:
        return "--model.format=null", f"--model.width={width}"

    def at_best_rate(width: int) -> list[tuple[RecipeCLI, float, float]]:
        firsts = {rate: runs(range(1), *dense(width), f"--model.lr={rate}") for rate in GPT_RATES}
        best = min(firsts, key=lambda rate: firsts[rate][0][1])
        return [*firsts[best], *runs(range(1, 3), *dense(width), f"--model.lr={best}")]

    # Its width is a multiple of its heads, so no dense model has just as many parameters.
    wanted = parameters()
    above = next(width for width in range(56, 128, 4) if parameters(*dense(width)) >= wanted)
    models = {"dense, just smaller": at_best_rate(above - 4)}
    models["dense, just larger"] = at_best_rate(above)
    rate = f"--model.lr={models['dense, just larger'][0][0].model.lr}"
    models |= {
        "Monarch": runs(range(3), rate),
        "Monarch, without `parameter_groups`": runs(range(3), rate, "--model.scale_rates=false"),
        "Monarch, with the default shapes": runs(range(3), rate, "--model.shapes=null"),
    }
    rows = [
        [
            label,
            str(own[0][0].model.hparams["width"]),
            f"{sizes(own[0][0])[0]:,}",
            f"{own[0][0].model.lr:g}",
            ", ".join(f"{loss:.3f}" for _, loss, _ in own),
            f"{statistics.median(seconds for *_, seconds in own):.0f} s",
        ]
        for label, own in models.items()
    ]
    return markdown(["Layers", "Width", "Parameters", "Rate", "Validation loss", "Time"], rows)


def photographs(data: Path) -> str:
    task, keep = Vision(data), 0.35
    # One stage, on all layers and all data; what is not named here would come from the config.
    stages = {"keep_macs": keep, "at_epochs": 0, "calibration_batches": None}
    callback = {"class_path": "tnlayers.lightning.CompressionCallback", "init_args": stages}
    callback["dict_kwargs"] = {"exclude": None}
    flags = [f"--data.source={data / 'images' / 'calibration'}", "--data.size=224"]
    flags += ["--data.batch_size=16", "--model.zoom=0.6"]
    flags += ["--trainer.max_epochs=4", "--trainer.check_val_every_n_epoch=4"]
    flags += ["--trainer.num_sanity_val_steps=0", f"--trainer.callbacks={json.dumps([callback])}"]
    top, reference = task.score(task.model)
    rows = [["dense", f"{top:.1f}", "", "", "", ""]]

    def add(label: str, model: torch.nn.Module, seconds: float) -> None:
        top, predicted = task.score(model.eval())
        same = statistics.mean(a == b for a, b in zip(reference, predicted, strict=True))
        kept = tnlayers.report(model).macs.kept
        cells = [f"{top:.1f}", f"{same:.1%}", f"{task.divergence(model):.3f}", f"{kept:.3f}"]
        rows.append([label, *cells, f"{seconds:.0f} s"])
        print(rows[-1], file=sys.stderr, flush=True)

    once = tnlayers.compress_model(task.model, task.calibration(), keep_macs=keep)
    add("`compress_model`", once, tnlayers.report(once).seconds)
    run, _, seconds = train("finetune_vision", None, *flags)
    add("`finetune_vision`", run.model.network, seconds)
    return markdown(["Method", "Top-1", "Agreement", "KL divergence", "MACs kept", "Time"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = [*RECIPES, "small_gpt"]
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument("--data", type=Path)
    args = parser.parse_args()
    del sys.argv[1:]  # Lightning's command line would warn of them.
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    print(f"Measured on: {hardware()}\n")
    header = ["Recipe", "Measure", "Dense", "Recipe", "Parameters kept", "MACs kept", "Time"]
    print(markdown(header, []))
    for name in args.only:
        if name in RECIPES:
            print(f"| {' | '.join(row(name))} |", flush=True)
    if "small_gpt" in args.only:
        print(f"\n{small_gpt()}")
    if args.data is not None:
        print(f"\n{photographs(args.data)}")


if __name__ == "__main__":
    main()
