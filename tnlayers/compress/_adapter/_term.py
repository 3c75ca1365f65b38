"""One layer's term `B A`, as the two plain layers that compute it."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import torch
from torch import nn

TABLE = "token_embd.weight"


class TensorPlace(NamedTuple):
    """Where a layer's weight is in a GGUF file."""

    name: str
    rows: torch.Tensor | None  # For each of the tensor's rows, the layer's; `None` if the same.


class Term(NamedTuple):
    name: str  # of its layer
    path: nn.Sequential
    place: TensorPlace | None
    # An input, with the outputs of the quantized layer and of the dense one. They tell a model.
    probe: tuple[torch.Tensor, torch.Tensor, torch.Tensor]

    @property
    def rank(self) -> int:
        return _weights(self.path)[1].shape[1]

    @property
    def is_lookup(self) -> bool:
        return isinstance(self.path[0], nn.Embedding)

    @property
    def factors(self) -> tuple[torch.Tensor, torch.Tensor]:
        """`A` and `B` in float16, in the layouts of their layers."""
        a, b = (own.detach().half().contiguous() for own in _weights(self.path))
        return a, b


def _weights(path: Any) -> tuple[torch.Tensor, torch.Tensor]:
    return path[0].weight, path[1].weight


def low_rank_path(dense: Any, left: torch.Tensor, right: torch.Tensor) -> nn.Sequential:
    """It adds `left @ right.T` to the matrix (outputs, inputs) of `dense`."""
    # Each component gets factors of equal norms, which suits float16 and further training. A row of
    # `A` stays within a norm of 1, since llama.cpp rounds its product to float16.
    lefts, rights = (own.norm(dim=0).clamp_min(1e-15) for own in (left, right))
    scale = (lefts * rights).sqrt().clamp_max(1) / rights
    left, right = left / scale, right * scale
    (outputs, rank), plain = left.shape, dict[str, Any](bias=False, device="meta")
    down: Any
    up: Any = nn.Linear(rank, outputs, **plain)
    if isinstance(dense, nn.Embedding):
        down, right = nn.Embedding(len(right), rank, device="meta"), right.T
    elif isinstance(dense, nn.Linear):
        down = nn.Linear(len(right), rank, **plain)
    else:
        geometry = dense.kernel_size, dense.stride, dense.padding, dense.dilation
        down = type(dense)(
            dense.in_channels, rank, *geometry, padding_mode=dense.padding_mode, **plain
        )
        up = type(dense)(rank, outputs, 1, **plain)
    for layer, values in ((down, right.T), (up, left)):
        values = values.reshape(layer.weight.shape).to(dense.weight.device).contiguous()
        layer.weight = nn.Parameter(values, requires_grad=False)
    return nn.Sequential(down, up)


def in_half_precision(path: nn.Sequential) -> nn.Sequential:
    """A float32 copy on the host, with the values that its files will hold."""
    return copy.deepcopy(path).cpu().half().float()


def sample_input(dense: Any) -> torch.Tensor:
    """A few random rows for a layer, always the same. A convolution's have one image."""
    generator = torch.Generator().manual_seed(0)
    if isinstance(dense, nn.Embedding):
        return torch.randint(dense.num_embeddings, (8,), generator=generator, device="cpu")
    shape = [2, dense.weight.shape[1]]
    if not isinstance(dense, nn.Linear):
        pad = max(dense._reversed_padding_repeated_twice)
        reach = zip(dense.kernel_size, dense.dilation, strict=True)
        shape = [1, dense.in_channels, *(size * gap + pad for size, gap in reach)]
    return torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)
