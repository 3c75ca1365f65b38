"""The rival of a correction: each layer's `W − Q` under its inputs' moment alone, at one rank.

That is the method of EoRA and LQER. It shares with tnlayers the reading of the quantized weights
and the writing of the adapter, and none of the statistics or the fit.
"""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import torch
from _llama_cpp import IMPORTANCE_WINDOWS

from tnlayers.compress._adapter import Term, low_rank_path, write_gguf, write_peft
from tnlayers.compress._analysis import find_layers
from tnlayers.compress._executor import Cache
from tnlayers.compress._quantized import open_quantized

DAMPING = 0.01  # of the mean diagonal entry


def block_layers(model: torch.nn.Module) -> list[Any]:
    return [own for own in find_layers(model, trained=True) if any(map(str.isdigit, own.name))]


@torch.no_grad()
def input_roots(task: Any) -> dict[str, torch.Tensor]:
    """The Cholesky factor of each layer's damped moment, on windows from all over the text."""
    sums: dict[str, Any] = {}

    def add(name: str, module: Any, args: Any) -> None:
        rows = args[0].flatten(0, -2)
        sums[name] = sums.get(name, 0) + rows.T @ rows

    hooks = [
        own.module.register_forward_pre_hook(functools.partial(add, own.name))
        for own in block_layers(task.model)
    ]
    windows = torch.cat(task.calibration())
    for ids in windows[:: len(windows) // IMPORTANCE_WINDOWS].split(2):
        task.model.base_model(ids)
    for hook in hooks:
        hook.remove()
    for name, moment in sums.items():
        moment.diagonal().add_(DAMPING * moment.diagonal().mean())
        sums[name] = torch.linalg.cholesky(moment.double()).float()
    return sums


@torch.no_grad()
def write(
    task: Any, quantized: Any, roots: dict[str, torch.Tensor], share: float, out: Path
) -> None:
    """The rank is the nearest to this share of the bytes, and so may be a little over it."""
    source, layers = open_quantized(quantized), find_layers(task.model, trained=True)
    rounded, layers = source.rounded(task.model, layers, Cache(None)), block_layers(task.model)
    rank = round(share * source.bytes / sum(2 * sum(own.dense.weight.shape) for own in layers))
    terms = []
    for layer in layers:
        error = layer.dense.weight - rounded[layer.name].weight()
        whitened = error @ roots[layer.name]
        if len(error) <= error.shape[1]:
            left = torch.linalg.eigh(whitened @ whitened.T)[1][:, -rank:]
        else:
            right = torch.linalg.eigh(whitened.T @ whitened)[1][:, -rank:]
            left = torch.linalg.qr(whitened @ right)[0]
        path = low_rank_path(layer.dense, left, error.T @ left)
        terms.append(Term(layer.name, path, rounded[layer.name].place, ()))
    if source.architecture is None:
        write_peft(terms, [], "CAUSAL_LM", out)
    else:
        write_gguf(terms, source.architecture, out)
