"""What one does without tnlayers: factorize every layer by one ratio, from its weights alone."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

Replace = Callable[[nn.Module, float, bool], nn.Module | None]


@torch.no_grad()
def cost(model: nn.Module, resource: str, example: torch.Tensor | dict) -> int:
    if resource == "keep_params":
        return sum(p.numel() for p in model.parameters())
    with FlopCounterMode(display=False) as counter:
        if isinstance(example, dict):
            model(**{name: value[:1] for name, value in example.items()})
        else:
            model(example[:1])
    return counter.get_total_flops() // 2


def svd(layer: nn.Module, ratio: float, fit: bool) -> nn.Module | None:
    """Two `torch.nn` layers from the truncated SVD of the weight."""
    transposed = type(layer).__name__ == "Conv1D"
    if not (transposed or type(layer) is nn.Conv2d):
        return None
    weight = (layer.weight.T if transposed else layer.weight.flatten(1)).detach()
    outputs, inputs = weight.shape
    rank = max(int(ratio * outputs * inputs / (outputs + inputs)), 1)
    bias = layer.bias is not None
    if transposed:
        first, last = nn.Linear(inputs, rank, bias=False), nn.Linear(rank, outputs, bias=bias)
    else:
        first = nn.Conv2d(
            layer.in_channels, rank, layer.kernel_size, layer.stride, layer.padding, bias=False
        )
        last = nn.Conv2d(rank, outputs, 1, bias=bias)
    if fit:
        u, s, vh = torch.linalg.svd(weight, full_matrices=False)
        first.weight.data.copy_(vh[:rank].reshape(first.weight.shape))
        last.weight.data.copy_((u[:, :rank] * s[:rank]).reshape(last.weight.shape))
        last.bias = layer.bias
    return nn.Sequential(first, last)


def tensorly_tucker(layer: nn.Module, ratio: float, fit: bool) -> nn.Module | None:
    """tensorly-torch's Tucker convolution, on every 3 × 3 layer."""
    import tltorch

    if type(layer) is not nn.Conv2d or layer.kernel_size != (3, 3):
        return None
    # Its own rank rule would shrink the kernel's modes too, which only does worse.
    ranks = [max(round(ratio * size), 1) for size in layer.weight.shape[:2]]
    return tltorch.FactorizedConv.from_conv(
        layer,
        rank=[*ranks, 3, 3],
        factorization="tucker",
        implementation="factorized",
        decompose_weights=fit,
    )


def at_budget(
    model: nn.Module, replace: Replace, resource: str, keep: float, example: torch.Tensor
) -> nn.Module:
    """The model with `replace` applied at the largest ratio that meets the budget."""

    def build(ratio: float, fit: bool) -> nn.Module:
        memo = {id(m): new for m in model.modules() if (new := replace(m, ratio, fit)) is not None}
        return copy.deepcopy(model, memo).eval()

    limit, low, high = keep * cost(model, resource, example), 0.0, 1.0
    for _ in range(9):
        middle = (low + high) / 2
        fits = cost(build(middle, False), resource, example) <= limit
        low, high = (middle, high) if fits else (low, middle)
    return build(low, True)


def _same_shape_blocks(model: nn.Module, example) -> list[str]:
    """The entries of a model's outermost lists that give the shape which they get."""
    lists = [
        n for n, own in model.named_modules() if isinstance(own, nn.ModuleList | nn.Sequential)
    ]
    lists = [name for name in lists if not any(name.startswith(f"{own}.") for own in lists)]
    found = []

    def note(name, module, args, output) -> None:
        found.extend([name] * (output.shape == args[0].shape))

    blocks = (f"{name}.{k}" for name in lists for k in range(len(model.get_submodule(name))))
    hooks = [
        model.get_submodule(n).register_forward_hook(functools.partial(note, n)) for n in blocks
    ]
    model(**example) if isinstance(example, dict) else model(example)
    for hook in hooks:
        hook.remove()
    return found


def _without(model: nn.Module, blocks: list[str]) -> nn.Module:
    model = copy.deepcopy(model)
    for name in sorted(blocks, key=lambda own: -int(own.rpartition(".")[2])):
        path, _, place = name.rpartition(".")
        del model.get_submodule(path)[int(place)]
    return model


@torch.no_grad()
def best_blocks(task, keep: float) -> tuple[nn.Module, str]:
    """Blocks go one at a time, the one that is missed least first, until so many MACs are left."""
    dense, example, gone = task.model, task.example(), []
    samples = iter(task.training_samples())
    batches = [task.training_batch(samples) for _ in range(4 if isinstance(example, dict) else 1)]
    blocks, whole = _same_shape_blocks(dense, example), cost(dense, "keep_macs", example)

    def divergence(block: str) -> float:
        model = _without(dense, [*gone, block])
        return sum(float(task.divergences(model, batch).mean()) for batch in batches)

    while cost(_without(dense, gone), "keep_macs", example) > 1.03 * keep * whole:
        gone.append(min((own for own in blocks if own not in gone), key=divergence))
    return _without(dense, gone), f"{len(gone)} fewer"
