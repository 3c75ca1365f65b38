"""Pointing optimizers and DDP at the parameters of new layers."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from tnlayers.compress import CompressionError
from tnlayers.compress._training import adopt, changes_for_plan, current_keys, history_of, part_at
from tnlayers.lightning import _packages as pl

Successors = dict[torch.Tensor, list[torch.Tensor]]


def require_supported(trainer: pl.Trainer) -> None:
    strategy, kinds = trainer.strategy, pl.package_of(trainer).strategies
    is_whole = isinstance(strategy, kinds.SingleDeviceStrategy | kinds.DDPStrategy)
    if not is_whole or isinstance(strategy, kinds.DeepSpeedStrategy):
        raise CompressionError(
            f"CompressionCallback cannot replace layers under {type(strategy).__name__}, which "
            "shards them; use one device or DDP, or call compress_model before training"
        )
    for callback in pl.callbacks_of(trainer, "StochasticWeightAveraging", "WeightAveraging"):
        raise CompressionError(
            f"{type(callback).__name__} averages a copy of the module, whose layers cannot be "
            "replaced; call compress_model before training, or average in a later run"
        )
    for name in (type(optimizer).__name__ for optimizer in trainer.optimizers):
        if name in ("LBFGS", "ZeroRedundancyOptimizer"):
            raise CompressionError(
                f"{name} keeps one state for all parameters, so some of them cannot be replaced; "
                "use another optimizer, or call compress_model before training"
            )


def _named(part: Any) -> Iterable[tuple[str, torch.Tensor]]:
    return part.named_parameters() if isinstance(part, nn.Module) else [("weight", part)]


def successors(module: nn.Module, changes: Mapping[str, nn.Module]) -> Successors:
    """For each parameter that `changes` remove, those that take its place in an optimizer."""
    result: Successors = {}
    placed: set[torch.Tensor] = set()  # Tied layers share theirs, which must be listed once.
    for (name, layer), is_bias in itertools.product(changes.items(), (False, True)):
        old, new = (
            [p for key, p in _named(own) if ("bias" in key.rpartition(".")[2]) == is_bias]
            for own in (part_at(module, name), layer)
        )
        for parameter in old:
            result.setdefault(parameter, []).extend(p for p in new if p not in placed)
            placed.update(new)
    return result


def follow(module: nn.Module, plan: Mapping[str, Any]) -> Successors:
    """Give `module` the layers of another stage's plan, with no values yet."""
    changes = changes_for_plan(module, plan, anew=[*history_of(module).made, *plan["made"]])
    replaced = successors(module, changes.modules)
    adopt(module, plan, changes)
    return replaced


def _name_groups(module: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    names = {parameter: name for name, parameter in module.named_parameters()}
    for group in optimizer.param_groups:
        if "param_names" in group:
            group["param_names"] = [names.get(parameter, "") for parameter in group["params"]]


def rewire(trainer: pl.Trainer, replaced: Successors) -> None:
    """Groups are edited in place, so their settings, and the schedulers on them, carry on."""
    for optimizer in trainer.optimizers:
        for group in optimizer.param_groups:
            following = (replaced.get(parameter, [parameter]) for parameter in group["params"])
            group["params"][:] = list(itertools.chain.from_iterable(following))
        for parameter in replaced:
            optimizer.state.pop(parameter, None)
        _name_groups(trainer.lightning_module, optimizer)
    strategy: Any = trainer.strategy
    if isinstance(strategy.model, nn.parallel.DistributedDataParallel):
        # The old wrapper must stop listening to the gradients that it shares with the new one,
        # which also sends the first rank's weights to the others.
        strategy.model._remove_autograd_hooks()
        strategy.model = trainer.lightning_module
        strategy.configure_ddp()


def regroup(trainer: pl.Trainer, saved: Sequence[Sequence[Sequence[str | None]]]) -> None:
    """Order the optimizers' parameters as they were when the checkpoint was written.

    `configure_optimizers` now sees the factorized layers, and may sort them in another way.
    """
    named = dict(trainer.lightning_module.named_parameters())
    inside = set(named.values())
    for optimizer, groups in zip(trainer.optimizers, saved, strict=False):
        if len(groups) != len(optimizer.param_groups):
            continue  # torch reports this when it loads the state.
        own = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        outside = (parameter for parameter in own if parameter not in inside)
        for group, names in zip(optimizer.param_groups, groups, strict=True):
            current = {
                old: new for new, old in current_keys({n: n for n in names if n}, named).items()
            }
            group["params"][:] = [named[current[n]] if n else next(outside) for n in names]
        _name_groups(trainer.lightning_module, optimizer)
