"""How the time and memory of `compress_model` grow with a model's depth and its calibration.

    python benchmarks/scale.py [--only time device host]

Prints tables of docs/benchmarks.md. The models are untrained Llamas, at the default budget. Each
row runs in a process of its own. `device` uses the simulated device of the tests, which meters
memory and says nothing about speed.
"""

from __future__ import annotations

import argparse
import collections
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from _timing import hardware, markdown, peak_gigabytes
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

import tnlayers


def llama(depth: int, width: int, hidden: int, vocabulary: int) -> Any:
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": hidden, "vocab_size": vocabulary}
    config = transformers.LlamaConfig(num_hidden_layers=depth, num_attention_heads=4, **sizes)
    return transformers.LlamaForCausalLM(config).eval()


def text(tokens: int, window: int, vocabulary: int) -> list[torch.Tensor]:
    return list(torch.randint(vocabulary, (tokens // window, window)).split(4))


def stored(model: torch.nn.Module) -> int:
    return sum(parameter.nbytes for parameter in model.parameters())


def timed(depth: int, tokens: int) -> list[str]:
    model, batches = llama(depth, 256, 688, 1000), text(tokens, 128, 1000)
    with torch.no_grad():
        model(batches[0])
    before, start = peak_gigabytes(), time.perf_counter()
    small = tnlayers.compress_model(model, batches, progress=False)
    seconds, used = time.perf_counter() - start, tnlayers.report(small).calibration["tokens"]
    cells = [f"{depth}", f"{tokens:,}", f"{used:,}", f"{seconds:.0f} s"]
    return [*cells, f"{peak_gigabytes() - before:.2f} GB"]


class MacsByDevice(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.flops: collections.Counter[str] = collections.Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.overloadpacket in flop_registry and torch.is_tensor(result):
            count = flop_registry[func.overloadpacket](*args, **(kwargs or {}), out_val=result)
            self.flops[result.device.type] += count
        return result


DEVICE_LIMIT, DEVICE_MAX_MEMORY = 1_300_000, 900_000


def on_device(depth: int, tokens: int) -> list[str]:
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.devices.guest_device import meter

    model, batches = llama(depth, 64, 128, 100), text(tokens, 16, 100)
    meter.limit = DEVICE_LIMIT
    with MacsByDevice() as counter:
        small = tnlayers.compress_model(
            model, batches, device="guest", max_memory=DEVICE_MAX_MEMORY, progress=False
        )
    on_cpu = tnlayers.compress_model(model, batches, progress=False)
    errors = " / ".join(f"{tnlayers.report(own).output_error:.4f}" for own in (small, on_cpu))
    cells = [f"{depth}", f"{tokens:,}", f"{stored(model) / DEVICE_LIMIT:.1f}"]
    share = counter.flops["guest"] / counter.flops.total()
    return [*cells, f"{meter.peak / 1e6:.2f} MB", f"{share:.0%}", errors]


def in_place(depth: int, max_memory: int) -> list[str]:
    import transformers

    transformers.LlamaForCausalLM  # noqa: B018 (It is loaded on first use, and is not the model.)
    before = peak_gigabytes()
    model = llama(depth, 512, 1376, 1000)
    size, start = stored(model) / 1e9, time.perf_counter()
    tnlayers.compress_model(
        model, text(256, 32, 1000), max_memory=max_memory, inplace=True, progress=False
    )
    beyond = peak_gigabytes() - before - max_memory / 1e9
    cells = [f"{size:.2f} GB", f"{max_memory / 1e9:.2f} GB", f"{beyond:.2f} GB"]
    return [*cells, f"{beyond / size:.2f}", f"{time.perf_counter() - start:.0f} s"]


TABLES: dict[str, tuple[Callable[..., list[str]], list[tuple[int, int]], list[str]]] = {
    "time": (
        timed,
        [(2, 10240), (2, 102400), (20, 10240)],
        ["Blocks", "Tokens given", "Fitted on", "Time", "Memory added"],
    ),
    "device": (
        on_device,
        [(4, 192), (4, 1920), (40, 192)],
        [
            "Blocks",
            "Tokens",
            "Weights / limit",
            "Device's peak",
            "MACs there",
            "Error: there / CPU",
        ],
    ),
    "host": (
        in_place,
        [(80, 500_000_000)],
        ["Model", "`max_memory`", "Peak beyond that, with the model", "× the model", "Time"],
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    print(f"Measured on: {hardware()}")
    for name in parser.parse_args().only:
        function, cases, header = TABLES[name]
        print(f"\n{markdown(header, [])}")
        for case in cases:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(f"| {' | '.join(pool.submit(function, *case).result())} |", flush=True)


if __name__ == "__main__":
    main()
