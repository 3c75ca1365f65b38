"""Which modules hold the same memory."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import nn

Sharers = dict[int, list[tuple[nn.Module, torch.Tensor]]]


def _extent(tensor: torch.Tensor) -> tuple[str, int, int]:
    # Without an address, only the very same tensor counts as shared.
    if tensor.is_meta or not tensor.numel() or tensor.layout is not torch.strided:
        return "", id(tensor), id(tensor) + 1
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    start = tensor.data_ptr()
    return str(tensor.device), start, start + (last + 1) * tensor.element_size()


def sharers(model: nn.Module) -> Sharers:
    """By a tensor's `id`, each module that holds some of its memory, with the tensor it holds."""
    held = [
        (module, tensor)
        for module in model.modules()
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False))
    ]
    clusters: list[list[tuple[nn.Module, torch.Tensor]]] = []
    place, reach = None, 0
    for pair in sorted(held, key=lambda pair: _extent(pair[1])):
        device, start, end = _extent(pair[1])
        if device != place or start >= reach:
            clusters.append([])
            place, reach = device, end
        clusters[-1].append(pair)
        reach = max(reach, end)
    return {id(tensor): cluster for cluster in clusters for _, tensor in cluster}


def factor_ids(module: nn.Module) -> frozenset[int]:
    return frozenset(id(p) for name, p in module.named_parameters() if name != "bias")


def shared_parameters(modules: Mapping[str, nn.Module]) -> dict[str, str]:
    """For each name of a parameter of these modules but its first, that first name."""
    first: dict[nn.Parameter, str] = {}
    pairs = [
        (name, first.setdefault(parameter, name))
        for prefix, module in modules.items()
        for name, parameter in module.named_parameters(prefix, remove_duplicate=False)
    ]
    return {name: source for name, source in pairs if name != source}
