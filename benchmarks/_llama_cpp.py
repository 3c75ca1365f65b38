"""llama.cpp's own programs, which must be on the path: quantizing, scoring and timing."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from _data import WINDOW

IMPORTANCE_WINDOWS = 36  # about as much text as a correction reads
NEW_TOKENS = 64
_TRIES = 5


def run(program: str, *arguments: object) -> str:
    done = subprocess.run(
        [program, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise RuntimeError(f"{program} failed:\n{done.stderr[-2000:]}")
    return done.stdout + done.stderr


def _on(model: Path, adapter: Path | None = None) -> list[object]:
    lora = [] if adapter is None else ["--lora", adapter]
    return ["-m", model, *lora, "-c", WINDOW, "-t", torch.get_num_threads()]


def convert(task: Any, converter: Path, out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        task.model.save_pretrained(folder)
        task.tokenizer.save_pretrained(folder)
        run(sys.executable, converter, folder, "--outtype", "f16", "--outfile", out)


def importance(model: Path, text: Path, out: Path) -> None:
    run("llama-imatrix", *_on(model), "-f", text, "--chunks", IMPORTANCE_WINDOWS, "-o", out)


def quantize(model: Path, matrix: Path, kind: str, out: Path) -> None:
    """With a kind such as "IQ4_XS+F16", the table that is also the head has the second type."""
    kind, _, table = kind.partition("+")
    options = ["--token-embedding-type", table] if table else []
    run("llama-quantize", "--imatrix", matrix, *options, model, out, kind)


def save_logits(model: Path, text: Path, windows: int, out: Path) -> None:
    options = "-f", text, "--chunks", windows, "--kl-divergence-base", out
    run("llama-perplexity", *_on(model), *options)


def divergence(model: Path, adapter: Path | None, logits: Path) -> float:
    options = "--kl-divergence", "--kl-divergence-base", logits
    for _ in range(_TRIES):  # The program may exit before its log is written out.
        printed = run("llama-perplexity", *_on(model, adapter), *options)
        if found := re.search(r"Mean\s+KLD:\s+(\S+)", printed):
            return float(found[1])
    raise RuntimeError(f"llama-perplexity gave no divergence:\n{printed[-2000:]}")


def token_times(model: Path, adapters: Sequence[Path | None], rounds: int = 25) -> list[float]:
    """Milliseconds of a generated token with each adapter. They take turns.

    Neighbours on a shared machine only ever add time, so each gets its lower quartile.
    """

    def once(adapter: Path | None) -> float:
        options = "-p", "The", "-n", NEW_TOKENS, "--ignore-eos", "-no-cnv", "--temp", 0
        printed = run("llama-completion", *_on(model, adapter), *options)
        return float(re.findall(r"eval time.*runs\s+\(\s*(\S+) ms per token", printed)[0])

    turns = [list(map(once, adapters)) for _ in range(rounds)]
    return [sorted(own)[rounds // 4] for own in zip(*turns, strict=True)]
