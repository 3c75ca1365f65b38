"""The factorized layers beside the dense ones and tensorly-torch's.

    python benchmarks/layers.py [--only targets monarch bags trained modules linear conv ...]

Prints the tables of docs/benchmarks.md. Everything is float32, and the layers take turns within
one run. A training step is a forward and a backward pass, with gradients for the input too.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import tltorch
import torch
from _timing import hardware, in_turns, markdown, peak_megabytes
from torch import nn

import tnlayers as tl
from tnlayers.nn import _plans

MODES = ("factorized", "reconstructed")
PEER_FORMATS = {"TT": "blocktt", "CP": "cp", "Tucker": "tucker"}


@dataclass
class Case:
    label: str
    layer: nn.Module
    peers: list[nn.Module]
    x: torch.Tensor


def count(module: nn.Module) -> int:
    return sum(p.numel() for p in module.parameters())


def linear(format: str, inputs: tuple, outputs: tuple, rank: int, *rows: int) -> Iterator[Case]:
    sizes, shapes = (
        (math.prod(inputs), math.prod(outputs)),
        {"in_shape": inputs, "out_shape": outputs},
    )
    layer = getattr(tl, f"{format}Linear")(*sizes, rank=rank, **shapes)
    # tensorly-torch's CP term is an outer product of vectors and ours a Kronecker product of
    # matrices, so the two are matched in their parameters and not in their ranks.
    own = rank if format != "CP" else (count(layer) - sizes[1]) // sum(inputs + outputs)
    peers = [
        tltorch.FactorizedLinear(
            inputs, outputs, factorization=PEER_FORMATS[format], rank=own, implementation=mode
        )
        for mode in MODES
        if format in PEER_FORMATS
    ]
    for n in rows:
        label = f"`{format}Linear` {sizes[0]} → {sizes[1]}, rank {rank} | {n:,}"
        yield Case(label, layer, peers, torch.randn(n, sizes[0]))


def conv(
    format: str, channels: int, extent: tuple, rank: int, *batches: int, last: bool = False
) -> Iterator[Case]:
    axes = len(extent)
    layer = getattr(tl, f"{format}Conv{axes}d")(channels, channels, 3, padding=1, rank=rank)
    ranks = {"CP": rank, "Tucker": [rank, rank, *[3] * axes], "TT": [1, *[rank] * (axes + 1), 1]}
    options = {"order": axes, "padding": 1, "has_bias": True, "factorization": format.lower()}
    peers = [
        tltorch.FactorizedConv(
            channels, channels, 3, rank=ranks[format], implementation=mode, **options
        )
        for mode in MODES
        if format in ranks
    ]
    for peer in peers:
        peer.reset_parameters()
    for n in batches:
        x = torch.randn(n, channels, *extent)
        label = f"`{type(layer).__name__}` {channels} at {'×'.join(map(str, extent))}, rank {rank}"
        x = x.contiguous(memory_format=torch.channels_last) if last else x
        yield Case(f"{label}{', channels-last' * last} | {n}", layer, peers, x)


def embedding(format: str, rank: int, *counts: int) -> Iterator[Case]:
    layer = getattr(tl, f"{format}Embedding")(50_000, 768, rank=rank)
    own = rank if format != "CP" else count(layer) // sum(layer.in_shape + layer.out_shape)
    peers = [
        tltorch.FactorizedEmbedding(50_000, 768, factorization=name, rank=own)
        for key, name in PEER_FORMATS.items()
        if key == format
    ]
    for n in counts:
        label = f"`{format}Embedding` 50,000 × 768, rank {rank} | {n:,}"
        yield Case(label, layer, peers, torch.randint(50_000, (n,)))


def targets() -> Iterator[Case]:
    yield from linear("TT", (16, 16, 16), (16, 16, 16), 8, 1, 64, 1024)
    yield from linear("TT", (8, 8, 12), (12, 16, 16), 16, 1, 64, 1024)
    for last in (True, False):
        for channels, side in ((64, 56), (256, 14), (512, 7)):
            yield from conv("CP", channels, (side, side), channels, 32, last=last)
    yield from embedding("TT", 16, 4096)
    yield from embedding("Tucker", 8, 4096)


def monarch() -> Iterator[Case]:
    """At the highest rank within a quarter of the parameters."""
    yield from linear("Monarch", (12, 64), (64, 48), 6, 1, 64, 1024)


def other_linear() -> Iterator[Case]:
    for format in ("CP", "Tucker", "TR"):
        yield from linear(format, (16, 16, 16), (16, 16, 16), 8, 1, 64, 1024)
    yield from linear("TT", (4, 8, 8), (4, 8, 8), 8, 1, 1024)


def for_trained() -> Iterator[Case]:
    """The two linear layers have the same number of parameters: half the dense one's."""
    for layer in (tl.LowRankLinear(768, 3072, rank=304), tl.SkeletonLinear(768, 3072, rank=336)):
        for n in (1, 512):
            label = f"`{type(layer).__name__}` 768 → 3072, rank {layer.rank} | {n}"
            yield Case(label, layer, [], torch.randn(n, 768))
    for cls, rank in ((tl.LowRankConvTranspose2d, 32), (tl.CPConvTranspose2d, 128)):
        label = f"`{cls.__name__}` 128 at 28×28, 4×4, stride 2, rank {rank} | 8"
        yield Case(label, cls(128, 128, 4, 2, 1, rank=rank), [], torch.randn(8, 128, 28, 28))


def whole_modules() -> None:
    """Recurrent layers, and a block of fused experts as `compress_model` leaves it."""
    import transformers

    pairs = {}
    for cls in (tl.LowRankLSTM, tl.LowRankGRU):
        for width, batch in ((256, 1), (1024, 1), (1024, 32)):
            layer = cls(width, width, rank=width // 4)
            label = f"`{cls.__name__}` {width}, rank {width // 4}, 32 steps, batch {batch}"
            pairs[label] = layer, layer.to_dense(), torch.randn(32, batch, width)
    sizes = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 1, "vocab_size": 64}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 4}
    dense = transformers.MixtralModel(transformers.MixtralConfig(**sizes, **heads)).eval()
    small = tl.compress_model(dense, [torch.randint(64, (8, 128))], keep_params=0.5, progress=False)
    for tokens in (1, 512):
        label = f"8 fused experts, 256 → 512, at `keep_params=0.5`, {tokens} tokens"
        pairs[label] = small.layers[0].mlp, dense.layers[0].mlp, torch.randn(1, tokens, 256)
    rows = []
    for label, (*modules, x) in pairs.items():
        ours, theirs = in_turns([functools.partial(infer, own, x) for own in modules], 3, 0.5, 0.05)
        rows.append([label, f"{1000 * ours:.3g}", f"{theirs / ours:.2f}"])
    print(markdown(["Module", "Inference, ms", "× dense"], rows))


def other_conv() -> Iterator[Case]:
    yield from conv("CP", 64, (56, 56), 64, 1)
    yield from conv("CP", 512, (7, 7), 512, 1)
    for format, rank in (("Tucker", 48), ("TT", 48), ("TR", 6), ("LowRank", 32)):
        yield from conv(format, 128, (28, 28), rank, 1, 32)
    for format, rank in (("CP", 64), ("Tucker", 24), ("TT", 24)):
        yield from conv(format, 256, (512,), rank, 1, 16)
        yield from conv(format, 64, (8, 16, 16), rank, 1, 8)


def other_embedding() -> Iterator[Case]:
    yield from embedding("TT", 16, 1, 64)
    yield from embedding("Tucker", 8, 1, 64)
    yield from embedding("CP", 16, 1, 64, 4096)


def infer(module: nn.Module, x: torch.Tensor) -> None:
    with torch.no_grad():
        module(x)


def train(module: nn.Module, x: torch.Tensor, pull: torch.Tensor) -> None:
    module(x.detach().requires_grad_(x.is_floating_point())).backward(pull)
    module.zero_grad()


def row(case: Case) -> list[str]:
    dense = case.layer.to_dense()
    if case.x.dim() == 4 and not case.x.is_contiguous():
        dense = dense.to(memory_format=torch.channels_last)
    with torch.no_grad():
        pull = torch.randn_like(dense(case.x))
    modules, cells = [case.layer, dense, *case.peers], [case.label]
    for step in (infer, functools.partial(train, pull=pull)):
        calls = [functools.partial(step, module, case.x) for module in modules]
        ours, theirs, *peers = in_turns(calls, 3, 0.5, burst=0.08)
        cells += [f"{1000 * ours:.3g}", f"{theirs / ours:.2f}"]
        cells.append(" / ".join(f"{peer / ours:.1f}" for peer in peers))
    held = [peak_megabytes(c) + 4e-6 * count(m) for c, m in zip(calls, modules, strict=True)]
    return [
        *cells,
        " / ".join(
            f"{megabytes:.3g}" if megabytes < 999 else f"{megabytes:,.0f}" for megabytes in held
        ),
    ]


def table(cases: Callable[[], Iterator[Case]]) -> None:
    ratios = ["ms", "× dense", "× peer"]
    header = ["Layer", "Batch", *(f"Inference, {r}" if r == "ms" else r for r in ratios)]
    header += [*(f"Training, {r}" if r == "ms" else r for r in ratios), "MB: ours / dense / peer"]
    print(markdown(header, []))
    for case in cases():
        print(f"| {' | '.join(row(case))} |", flush=True)


def plans() -> None:
    """How the cost model's choice compares with the fastest contraction, on other shapes."""
    rows = []
    for inputs, outputs, rank in [
        (512, 2048, 4),
        (1024, 1024, 32),
        (1280, 5120, 12),
        (2304, 768, 8),
        (3000, 1009, 20),
        (9216, 2048, 6),
    ]:
        layer = tl.TTLinear(inputs, outputs, rank=rank)
        options, cells = _plans.all_for_train(layer._shapes), []
        for n in (1, 8, 64, 512):
            x, chosen = torch.randn(n, inputs), _plans.cheapest(layer._plans, n)

            def forced(plan: _plans.Plan, layer: nn.Module = layer, x: torch.Tensor = x) -> None:
                with replaced(layer, plan):
                    infer(layer, x)

            times = in_turns([functools.partial(forced, plan) for plan in options], 3, 0.2, 0.01)
            cells.append(f"{times[options.index(chosen)] / min(times):.2f}")
        rows.append([f"{inputs} → {outputs}, rank {rank}", *cells])
    print(markdown(["`TTLinear`", "1 row", "8", "64", "512"], rows))


@contextlib.contextmanager
def replaced(layer: nn.Module, plan: _plans.Plan) -> Iterator[None]:
    usual, layer._plans = layer._plans, (plan,)
    yield
    layer._plans = usual


def huge() -> None:
    """A step of Adam on a table of 100 million rows, whose dense weight alone would be 26 GB."""
    rows, ids = [], torch.randint(10**8, (512, 16))
    for cls in (tl.TTEmbedding, tl.TTEmbeddingBag, tl.TuckerEmbedding, tl.CPEmbedding):
        layer = cls(10**8, 64, rank=16)
        optimizer = torch.optim.Adam(layer.parameters())

        def step(layer: nn.Module = layer, optimizer: torch.optim.Adam = optimizer) -> None:
            layer(ids).square().mean().backward()
            optimizer.step()
            optimizer.zero_grad()

        held = peak_megabytes(step) + 4e-6 * count(layer)
        rows.append(
            [f"`{cls.__name__}`", f"{1000 * in_turns([step], 3)[0]:.0f} ms", f"{held:.0f} MB"]
        )
    print(markdown(["10⁸ × 64, rank 16, 8,192 ids", "Step", "Peak memory"], rows))


def bags() -> None:
    """A step of SGD on 10⁷ × 32, in bags of 20 ids whose ranks follow Zipf's law."""
    size, count, rows = 10**7, 40_000, []
    dense = nn.EmbeddingBag(size, 32, mode="sum", sparse=True)
    layers = [dense, tl.TTEmbeddingBag(size, 32, mode="sum", rank=16)]
    offsets, scattered = torch.arange(0, count, 20), torch.randperm(size)
    for exponent in (1.2, 1.05, 0):
        weights = torch.arange(1, size + 1, dtype=torch.float64) ** -exponent
        ids = scattered[torch.multinomial(weights, count, replacement=True)]

        def step(layer: nn.Module, optimizer: torch.optim.SGD, ids: torch.Tensor = ids) -> None:
            layer(ids, offsets).square().mean().backward()
            optimizer.step()
            optimizer.zero_grad()

        steps = [functools.partial(step, own, torch.optim.SGD(own.parameters())) for own in layers]
        theirs, ours = in_turns(steps, 9)
        cells = f"{1000 * theirs:.1f}", f"{1000 * ours:.1f}", f"{ours / theirs:.1f}"
        rows.append([f"{exponent}", f"{len(ids.unique()):,}", *cells])
    header = ["Zipf's exponent", "Distinct ids", "Sparse dense bag, ms", "`TTEmbeddingBag`, ms"]
    print(markdown([*header, "Times as long"], rows))


PARTS = {
    "targets": lambda: table(targets),
    "monarch": lambda: table(monarch),
    "bags": bags,
    "trained": lambda: table(for_trained),
    "modules": whole_modules,
    "linear": lambda: table(other_linear),
    "conv": lambda: table(other_conv),
    "embedding": lambda: table(other_embedding),
    "plans": plans,
    "huge": huge,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().only
    warnings.filterwarnings("ignore", module="tltorch|tensorly|torch")
    print(f"Measured on: {hardware()}")
    for name in chosen:
        torch.manual_seed(0)
        print()
        PARTS[name]()


if __name__ == "__main__":
    main()
