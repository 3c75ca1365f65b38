"""`Parameter`: a `Tensor` that a module owns."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from tnlayers.core._operations import require_tensor
from tnlayers.core._tensor import Tensor


class _NodeList(nn.ParameterList):
    def __getitem__(self, index: Any) -> Any:
        # A slice of torch's list would make new parameters of what `functional_call` has put here.
        return list(self)[index] if isinstance(index, slice) else super().__getitem__(index)


class Parameter(Tensor, nn.Module):  # type: ignore[misc]
    """A `Tensor` whose nodes are parameters of the module that it is assigned to.

    They then show in `parameters()` and `state_dict()`, and move with the module. It is used like
    any `Tensor`. Rounding or writing in place gives it new nodes: make the optimizer afterwards.

    >>> from tnlayers.core import rand
    >>> model = nn.Module()
    >>> model.field = Parameter(rand(8, 8, 8, ranks_tt=2))
    >>> model.field.norm().backward()
    >>> list(model.state_dict())
    ['field.cores.0', 'field.cores.1', 'field.cores.2']
    """

    def __init__(self, data: Tensor, requires_grad: bool = True) -> None:
        nn.Module.__init__(self)
        self.batch = require_tensor(data, "data").batch
        self._take(data, requires_grad)

    def _take(self, data: Tensor, requires_grad: bool) -> None:
        def own(node: torch.Tensor) -> nn.Parameter:
            values = node.detach().clone(memory_format=torch.contiguous_format)
            return nn.Parameter(values, requires_grad)

        super()._become(data._map_shared(own))

    def _become(self, other: Tensor) -> None:
        self._take(other, self.requires_grad)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _NodeList(value) if name in ("cores", "Us") else value)

    def forward(self) -> Tensor:
        """A plain `Tensor` on the same nodes."""
        return self._map(lambda node: node)

    def __repr__(self) -> str:
        ranks = self.ranks_tt.tolist()
        return f"Parameter(shape={tuple(self.shape)}, ranks_tt={ranks}, batch={self.batch})"
