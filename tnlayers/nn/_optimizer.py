"""`RiemannianSGD`: training TT layers on the manifold of their weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from tnlayers.core._kernels import working
from tnlayers.core.riemannian import _Frame as Frame
from tnlayers.nn._tensorized import TrainFormat


class RiemannianSGD(torch.optim.Optimizer):
    """SGD with momentum that moves the weight of each TT layer, and not its cores one by one.

    A step is the dense layer's gradient, projected onto what the layer's ranks allow, so it does
    not depend on how the cores are scaled. That gradient comes from the cores' own, after a usual
    `loss.backward()`. All other parameters get plain SGD with momentum.

    >>> from tnlayers import TTLinear
    >>> model = TTLinear(64, 64, rank=2)
    >>> optimizer = RiemannianSGD(model, lr=0.1)
    >>> model(torch.ones(64)).sum().backward()
    >>> optimizer.step()

    Args:
        model: the module whose parameters are trained. Each `TTLinear`, `TTEmbedding` and
            `TTEmbeddingBag` in it becomes a parameter group.
        lr, momentum, weight_decay: as for `torch.optim.SGD`.
        tt_lr: another learning rate for the TT layers.
    """

    def __init__(
        self,
        model: nn.Module,
        lr: float = 1e-2,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        *,
        tt_lr: float | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(
                "RiemannianSGD takes the model, not its parameters: it has to know which cores "
                f"make up a layer. Got {type(model).__name__}"
            )
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        for name, value in (defaults | {"tt_lr": tt_lr or 0.0}).items():
            if not 0 <= value < float("inf"):
                raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
        groups: list[dict[str, Any]] = []
        seen: set[torch.Tensor] = set()
        for name, layer in model.named_modules():
            if isinstance(layer, TrainFormat) and seen.isdisjoint(layer.cores):
                seen.update(layer.cores)
                own = {"layer": name, "shapes": layer._shapes, "is_table": layer._IS_TABLE}
                groups.append(
                    {"params": list(layer.cores), "lr": lr if tt_lr is None else tt_lr} | own
                )
        if not groups:
            raise ValueError("the model holds no TTLinear or TTEmbedding; use torch.optim.SGD")
        others = [parameter for parameter in model.parameters() if parameter not in seen]
        super().__init__(groups + [{"params": others}] * bool(others), defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            if "shapes" not in group:
                self._plain_step(group)
            elif all(core.grad is not None for core in group["params"]):
                self._manifold_step(group)
            elif any(core.grad is not None for core in group["params"]):
                raise ValueError(f"only some cores of {group['layer']!r} are frozen; freeze all")
        return loss

    def _plain_step(self, group: dict[str, Any]) -> None:
        for parameter in group["params"]:
            if parameter.grad is not None:
                state, move = self.state[parameter], parameter.grad.clone()
                if group["weight_decay"]:
                    move.add_(parameter, alpha=group["weight_decay"])
                if "momentum_buffer" in state:
                    move.add_(state["momentum_buffer"], alpha=group["momentum"])
                state["momentum_buffer"] = move
                parameter.sub_(move, alpha=group["lr"])

    def _manifold_step(self, group: dict[str, Any]) -> None:
        cores, states = group["params"], [self.state[core] for core in group["params"]]

        def nodes(factors: list[torch.Tensor]) -> list[torch.Tensor]:
            return TrainFormat._views(factors, group["shapes"], group["is_table"])

        def chain(factors: list[torch.Tensor]) -> list[torch.Tensor]:
            return [working(node).flatten(1, 2)[None] for node in nodes(factors)]

        frame = Frame(chain(cores))
        if not states[0]:
            try:
                frame.require_full_rank()
            except ValueError as error:
                raise ValueError(f"layer {group['layer']!r}: {error}") from None
        move = frame.from_core_gradients(chain([core.grad for core in cores]))
        move[-1] = move[-1] + group["weight_decay"] * frame.left[-1]
        if states[0]:
            carried = frame.project([working(state["momentum_buffer"]) for state in states])
            move = [a + group["momentum"] * b for a, b in zip(move, carried, strict=True)]
        # The momentum is kept as a train of its own, so that it outlives this point's frame.
        for state, core in zip(states, frame.chain(move), strict=True):
            state["momentum_buffer"] = core
        # Cores that keep their gauge can be averaged over the steps, as `AveragedModel` does.
        moved = frame.in_same_gauge(frame.retract([-group["lr"] * delta for delta in move]))
        for node, value in zip(nodes(cores), moved, strict=True):
            node.copy_(value.reshape(node.shape))
