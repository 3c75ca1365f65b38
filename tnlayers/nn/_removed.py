"""What is left of a residual branch that was removed."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import nn


def _without_values(module: nn.Module) -> nn.Module:
    blanks = {
        id(own): nn.Parameter(torch.empty_like(own, device="meta"), own.requires_grad)
        for own in module.parameters()
    }
    return copy.deepcopy(module, blanks)


def _note_positions(cache: Any, block: int, x: torch.Tensor) -> None:
    """A key-value cache of transformers counts positions by what the attention has put in it."""
    entries = x.new_zeros(x.shape[0], 1, x.shape[1], 1)
    getattr(cache, "self_attention_cache", cache).update(entries, entries, block)


class RemovedBranch(nn.Module):
    """It takes the place of one of a branch's modules, and computes nothing.

    In the place of the module that ended the branch it gives a constant: its `bias`, or zero.
    In any other place it gives zeros, whose shape is all that the rest of the branch reads.

    Args:
        original: the module that it replaces. Its structure is kept, and none of its weights.
        end: the name, inside `original`, of the layer that ended the branch; "" for itself.
        features, axis: how many outputs that layer had, and on which axis, counted from the end.
        outputs: the length of the tuple that `original` returned; 0 for a lone tensor.
    """

    bias: nn.Parameter | None

    def __init__(
        self,
        original: nn.Module,
        end: str | None = None,
        features: int = 0,
        axis: int = -1,
        outputs: int = 0,
    ) -> None:
        super().__init__()
        self.end, self.features, self.axis, self.outputs = end, features, axis, outputs
        blocks = (getattr(own, "layer_idx", None) for own in original.modules())
        self._block = next((own for own in blocks if isinstance(own, int)), None)
        bias = None if end is None else getattr(original.get_submodule(end), "bias", None)
        self.register_parameter("bias", copy.deepcopy(bias))
        vars(self)["_original"] = _without_values(original)  # It is no child.
        self.train(original.training)

    def __getattr__(self, name: str) -> Any:
        """A block may read the settings of its parts, such as an attention's `batch_first`."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            original = vars(self).get("_original")
            if name.startswith("__") or not hasattr(original, name):
                raise
            value = getattr(original, name)
            if callable(value) or (name.startswith("_") and not isinstance(value, bool | int)):
                raise
            return value

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        x = next(own for own in given if isinstance(own, torch.Tensor))
        for cache in (own for own in given if hasattr(own, "get_seq_length")):
            if self._block is not None:
                _note_positions(cache, self._block, x)
        shape = list(x.shape)
        if self.end is not None:
            shape[self.axis] = self.features
        if self.bias is None:
            y = x.new_zeros(shape)
        else:
            # A copy, since the model may add the skip to it in place.
            y = self.bias.to(x.dtype).view(-1, *[1] * (-1 - self.axis)).expand(shape).clone()
        return (y, *[None] * (self.outputs - 1)) if self.outputs else y

    def restored(self, like: torch.Tensor) -> nn.Module:
        """The original module, with weights under which the branch gives the same constant.

        Only those of its last layer are zero, so that training can bring the branch back.
        """
        generator, filled = torch.Generator().manual_seed(0), {}
        for name, own in (*self._original.named_parameters(), *self._original.named_buffers()):
            values = own
            if own.is_meta and own.dim() > 1 and own.is_floating_point():
                values = 0.02 * torch.randn(own.shape, generator=generator, device="cpu")
            elif own.is_meta:
                values = torch.full_like(own, not name.endswith("bias"), device="cpu")
            values = values.to(like.device, like.dtype if own.is_floating_point() else None)
            is_parameter = isinstance(own, nn.Parameter)
            filled[id(own)] = nn.Parameter(values, own.requires_grad) if is_parameter else values
        module = copy.deepcopy(self._original, filled)
        if self.end is not None:
            last = module.get_submodule(self.end)
            last.weight.detach().zero_()
            if self.bias is not None:
                last.bias = copy.deepcopy(self.bias)
        return module.train(self.training)

    def settings(self) -> dict[str, Any]:
        """The arguments that make it again from the original module."""
        return {name: getattr(self, name) for name in ("end", "features", "axis", "outputs")}

    def original_names(self) -> list[str]:
        """Of the parameters that are gone."""
        return [name for name, _ in self._original.named_parameters() if name != "bias"]

    def extra_repr(self) -> str:
        return f"was {type(self._original).__name__}"
