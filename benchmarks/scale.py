"""How the time and memory of `compress_model` grow with a model's depth and its calibration.

    python benchmarks/scale.py

Prints a table of docs/benchmarks.md. The model is an untrained Llama, 256 wide, at the default
budget. Each row runs in a process of its own.
"""

from __future__ import annotations

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from _timing import hardware, markdown, peak_gigabytes

import tnlayers

WINDOW = 128
# Blocks, tokens given, and max_memory.
ROWS = [
    (2, 1024, None),
    (2, 10240, None),
    (2, 102400, None),
    (20, 10240, None),
    (20, 10240, "40MB"),
]


def run(depth: int, tokens: int, max_memory: str | None) -> list[str]:
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 688, "vocab_size": 1000}
    config = transformers.LlamaConfig(num_hidden_layers=depth, num_attention_heads=4, **sizes)
    model = transformers.LlamaForCausalLM(config).eval()
    batches = list(torch.randint(1000, (tokens // WINDOW, WINDOW)).split(4))
    with torch.no_grad():
        model(batches[0])
    before, start = peak_gigabytes(), time.perf_counter()
    small = tnlayers.compress_model(model, batches, max_memory=max_memory, progress=False)
    seconds, used = time.perf_counter() - start, tnlayers.report(small).calibration["tokens"]
    cells = [f"{depth}", f"{tokens:,}", f"{used:,}", max_memory or "", f"{seconds:.0f} s"]
    return [*cells, f"{peak_gigabytes() - before:.2f} GB"]


def main() -> None:
    rows = []
    for row in ROWS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(run, *row).result())
    header = ["Blocks", "Tokens given", "Fitted on", "`max_memory`", "Time", "Memory added"]
    print(f"Measured on: {hardware()}\n\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
