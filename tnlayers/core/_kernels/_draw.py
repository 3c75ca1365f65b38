"""A tensor network drawn as text."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.core._kernels._network import bonds, is_cp


def draw(nodes: Sequence[torch.Tensor], factors: Sequence[torch.Tensor | None], batch: bool) -> str:
    """The network as text: mode sizes on top, then Tucker ranks, then the chain with its ranks."""
    kinds = [
        ("TT", not all(map(is_cp, nodes))),
        ("CP", any(map(is_cp, nodes))),
        ("Tucker", any(factor is not None for factor in factors)),
    ]
    title = f"{len(nodes)}D {'-'.join(name for name, present in kinds if present)} tensor"
    rows = ["", "", "", ""]
    for n, (node, factor) in enumerate(zip(nodes, factors, strict=True)):
        size = str((node if factor is None else factor).shape[-2])
        inner = "|" if factor is None else f"U{node.shape[-2]}"
        symbol = f"<{n}>" if is_cp(node) else f"({n})"
        width, link = max(len(size), len(inner), len(symbol)), f"-{bonds(node)[0]}-"
        for k, text in enumerate((size, inner, "|")):
            rows[k] += " " * len(link) + text.center(width)
        rows[3] += link + symbol.center(width, "-")
    rows[3] += f"-{nodes[-1].shape[-1]}-"
    return "\n".join(
        [title + (f", batch of {len(nodes[0])}" if batch else ""), *map(str.rstrip, rows)]
    )
