"""The layers, the core and a compression on this machine's GPU, as tables to send to us.

    python benchmarks/gpu.py [--tiny]

It needs only tnlayers' own dependencies, and downloads nothing. Without a GPU it runs tiny sizes
on the simulated device, which shows that it works and says nothing of speed. A row that fails
shows its error, and the others go on.
"""

from __future__ import annotations

import argparse
import copy
import functools
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from _timing import hardware, in_turns, markdown
from torch import nn

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # A clone needs no install.

import tnlayers as tl
import tnlayers.core as tn
from tests.devices.any_device import DEVICE, IS_REAL

Row = Callable[[], list[str]]


def milliseconds(*calls: Callable[[], object]) -> list[float]:
    def finished(call: Callable[[], object]) -> None:
        call()
        torch.accelerator.synchronize()

    seconds = in_turns([functools.partial(finished, call) for call in calls], 3, burst=0.03)
    return [1000 * own for own in seconds]


def layer_row(layer: nn.Module, x: torch.Tensor) -> list[str]:
    modules, x = (layer.to(DEVICE), layer.to_dense()), x.to(DEVICE)

    def train(module: nn.Module) -> None:
        module(x.detach().requires_grad_(x.is_floating_point())).sum().backward()
        module.zero_grad()

    with torch.no_grad():
        inference = milliseconds(*(functools.partial(module, x) for module in modules))
        ours, dense = (module(x) for module in modules)
    training = milliseconds(*(functools.partial(train, module) for module in modules))
    times = [cell for a, b in (inference, training) for cell in (f"{a:.3g}", f"{b / a:.2f}")]
    return [*times, f"{(ours - dense).norm() / dense.norm():.0e}"]


def layers(tiny: bool) -> dict[str, Row]:
    width, channels, words, many = (64, 8, 500, 16) if tiny else (4096, 256, 50_000, 4096)
    ranks = {"LowRank": width // 8, "Skeleton": width // 8, "Monarch": 4, "TT": 8, "CP": 8}
    cases = {}
    for name, rank in ranks.items():
        layer = getattr(tl, f"{name}Linear")(width, width, rank=rank)
        for count in (1, many):
            label = f"`{name}Linear` {width} → {width}, rank {rank}, batch {count}"
            cases[label] = layer, torch.randn(count, width)
    for name, rank in {"CP": channels, "Tucker": channels // 3, "LowRank": channels // 4}.items():
        layer = getattr(tl, f"{name}Conv2d")(channels, channels, 3, padding=1, rank=rank)
        label = f"`{name}Conv2d` {channels} at 28×28, rank {rank}, batch 32"
        cases[label] = layer, torch.randn(32, channels, 28, 28)
    for name in ("TT", "Tucker"):
        layer = getattr(tl, f"{name}Embedding")(words, width // 4, rank=8)
        label = f"`{name}Embedding` {words} × {width // 4}, rank 8, batch {many}"
        cases[label] = layer, torch.randint(words, (many,))
    return {label: functools.partial(layer_row, *case) for label, case in cases.items()}


def core_row(work: Callable[..., tn.Tensor], *inputs: tn.Tensor | torch.Tensor) -> list[str]:
    calls = [
        functools.partial(work, *(own.to(device) for own in inputs)) for device in (DEVICE, "cpu")
    ]
    there, here = milliseconds(*calls)
    found, expected = (call().to("cpu") for call in calls)
    return [f"{there:.3g}", f"{here / there:.2f}", f"{tn.relative_error(expected, found):.0e}"]


def core(tiny: bool) -> dict[str, Row]:
    size, rank, members = (4, 2, 2) if tiny else (32, 16, 8)
    a, b = (tn.randn(*[size] * 6, ranks_tt=rank) for _ in range(2))
    dense = tn.randn(members * size, size, size, size, ranks_tt=rank).torch()
    chain = f"{size}⁶, rank {rank}"
    cases = {
        f"sum, {chain}": (tn.add, a, b),
        f"product, {chain}": (tn.mul, a, b),
        f"TT-SVD of {dense.numel():,} entries": (lambda x: tn.Tensor(x, ranks_tt=rank), dense),
        f"cross, {chain}": (lambda t: tn.cross(tensors=t, eps=1e-3), a),
    }
    return {label: functools.partial(core_row, *case) for label, case in cases.items()}


def compression_row(model: nn.Module, batches: list[torch.Tensor]) -> list[str]:
    seconds, errors = [], []
    for device in (DEVICE, "cpu"):
        own, start = copy.deepcopy(model).to(device), time.perf_counter()
        small = tl.compress_model(own, batches, keep_macs=0.5, effort="quick", progress=False)
        seconds.append(time.perf_counter() - start)
        errors.append(f"{tl.report(small).output_error:.3g}")
    return [f"{seconds[0]:.1f}", f"{seconds[1] / seconds[0]:.2f}", " / ".join(errors)]


def compression(tiny: bool) -> dict[str, Row]:
    width, depth, side = (12, 2, 8) if tiny else (96, 6, 32)
    blocks = [nn.Conv2d(3, width, 3, padding=1)]
    for _ in range(depth):
        blocks += [nn.ReLU(), nn.Conv2d(width, width, 3, padding=1)]
        nn.init.kaiming_normal_(blocks[-1].weight)
    model = nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4 * width, 10))
    batches = list(torch.randn(8, 16, 3, side, side))
    label = f"a small CNN, untrained: {depth} × {width} channels, at half its MACs"
    return {label: functools.partial(compression_row, model.eval(), batches)}


def print_table(header: list[str], rows: Mapping[str, Row]) -> int:
    """Returns how many rows failed."""
    print(f"\n{markdown(header, [])}")
    failures = 0
    for label, row in rows.items():
        try:
            cells = row()
        except Exception as error:
            traceback.print_exc()
            cells, failures = [f"failed: {type(error).__name__}"], failures + 1
        print(f"| {' | '.join([label, *cells])} |", flush=True)
    return failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiny", action="store_true", help="only show that it runs")
    tiny = parser.parse_args().tiny or not IS_REAL
    card = torch.cuda.get_device_name(DEVICE) if DEVICE.type == "cuda" else DEVICE.type
    card = card if IS_REAL else "the simulated device, whose times mean nothing"
    print(f"tnlayers {tl.__version__}, in float32, on: {hardware(card)}")
    torch.manual_seed(0)
    times = ["Inference, ms", "× dense", "Training, ms", "× dense"]
    failures = print_table(["Layer", *times, "Error"], layers(tiny))
    failures += print_table(["Operation", "ms", "× the CPU", "Error"], core(tiny))
    header = ["Compression", "Seconds", "× the CPU", "Output error: there / CPU"]
    return min(failures + print_table(header, compression(tiny)), 1)


if __name__ == "__main__":
    sys.exit(main())
