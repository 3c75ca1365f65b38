"""A model whose tensors wait on disk."""

from __future__ import annotations

from pathlib import Path

import torch
from torch import nn

from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._modules._copies import duplicate


class Shelved:
    """Only the modules stay in memory, so this works for a model that cannot be pickled."""

    def __init__(self, model: nn.Module, path: Path) -> None:
        every = dict.fromkeys([*model.parameters(), *model.buffers()])
        tensors = [own for own in every if type(own) in (torch.Tensor, nn.Parameter)]
        try:
            torch.save([own.detach() for own in tensors], path)
        except (OSError, RuntimeError) as error:
            raise CompressionError(
                f"could not write to {path.parent} ({brief(error)}); free some space there, or "
                "point TMPDIR to another disk"
            ) from error
        self._path, self._empty = path, [_like(own, own.new_empty(0)) for own in tensors]
        self._outline = duplicate(model, dict(zip(tensors, self._empty, strict=True)))

    def model(self) -> nn.Module:
        """A new copy at each call."""
        pairs = zip(self._empty, torch.load(self._path, "cpu", weights_only=True), strict=True)
        return duplicate(self._outline, {own: _like(own, new.to(own.device)) for own, new in pairs})


def _like(tensor: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    if isinstance(tensor, nn.Parameter):
        values = nn.Parameter(values, tensor.requires_grad)
    vars(values).update(vars(tensor))
    return values
