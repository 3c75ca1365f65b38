"""The fused weight of a mixture of experts, as one linear layer for each expert.

The model's code goes on treating it as a tensor. Indexing and transposing are noted, and a product
becomes calls of the experts. Any other use gets the rebuilt tensor.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._pytree import tree_map_only

from tnlayers.nn._base import FactorizedLayer
from tnlayers.nn._composite import Composite, copied, dense_form
from tnlayers.nn._machinery._rebuilt import read_only
from tnlayers.nn._pair import linear_with

MATMULS = ("matmul", "__matmul__", "mm", "bmm")


@dataclass(frozen=True, eq=False)
class _StackView:
    stack: ExpertStack
    index: Any = None  # one expert's number, a tensor of numbers, or `None` for all
    is_transposed: bool = False  # Its matrices are (inputs, outputs).

    @property
    def shape(self) -> torch.Size:
        count = (len(self.stack),) if self.index is None else getattr(self.index, "shape", ())
        sides = self.stack.expert(0).out_features, self.stack.expert(0).in_features
        return torch.Size((*count, *sides[:: -1 if self.is_transposed else 1]))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def dim(self) -> int:
        return self.ndim

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    @property
    def mT(self) -> _StackView:
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    @property
    def T(self) -> Any:
        return self.mT if self.ndim == 2 else self.values().T

    def t(self) -> Any:
        return self.T

    def transpose(self, first: int, second: int) -> Any:
        is_matrix = {first % self.ndim, second % self.ndim} == {self.ndim - 2, self.ndim - 1}
        return self.mT if is_matrix else self.values().transpose(first, second)

    def contiguous(self) -> _StackView:
        return self

    def __getitem__(self, index: Any) -> Any:
        is_numbers = torch.is_tensor(index) and index.dtype in (torch.int32, torch.int64)
        if self.index is None and (isinstance(index, int) or (is_numbers and index.dim() < 2)):
            is_one = isinstance(index, int) or not index.dim()
            return dataclasses.replace(
                self, index=range(len(self.stack))[index] if is_one else index
            )
        return self.values()[index]

    def __getattr__(self, name: str) -> Any:
        if name in ("dtype", "device", "is_cuda", "requires_grad"):
            expert = self.stack.expert(0)
            return getattr(
                expert._like() if isinstance(expert, FactorizedLayer) else expert.weight, name
            )
        if name.startswith("_") or not hasattr(torch.Tensor, name):
            raise AttributeError(name)
        return getattr(self.values(), name)

    def __matmul__(self, other: torch.Tensor) -> torch.Tensor:
        return torch.matmul(self, other)  # type: ignore[arg-type]

    def values(self) -> torch.Tensor:
        self.stack._note("values")
        if isinstance(self.index, int):
            weight = self.stack.expert(self.index).weight * 1
        else:
            weight = torch.stack([expert.weight for expert in self.stack.children()])  # type: ignore[misc]
            weight = weight if self.index is None else weight[self.index]
        return read_only(weight.mT if self.is_transposed else weight)

    def _after(self, x: Any, offsets: torch.Tensor | None = None) -> torch.Tensor | None:
        """`x @ self`, if that applies the experts to rows; with `offsets`, each to its own rows."""
        self.stack._note("product" if self.is_transposed else "transposed product")
        if not self.is_transposed or not torch.is_tensor(x):
            return None
        if isinstance(self.index, int):
            return self.stack.expert(self.index)(x)
        if offsets is not None and self.index is None and x.dim() == 2:
            *parts, rest = x.tensor_split(offsets.tolist())
            pairs = zip(self.stack.children(), parts, strict=True)
            # In training every expert is called, since DDP waits for each one's gradient.
            outputs = [expert(rows) for expert, rows in pairs if len(rows) or self.stack.training]
            return torch.cat([*outputs, x.new_zeros(len(rest), self.shape[-1])])
        if offsets is not None or x.dim() != 3 or len(x) != self.shape[0]:
            return None
        if self.index is None:
            return torch.stack(
                [own(rows) for own, rows in zip(self.stack.children(), x, strict=True)]
            )
        y = x.new_empty(*x.shape[:2], self.shape[-1])
        for number in self.index.unique().tolist():
            y[self.index == number] = self.stack.expert(number)(x[self.index == number]).to(y.dtype)
        return y

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(ExpertStack, ExpertStack._view, (args, kwargs or {}))
        name = getattr(func, "__name__", "")
        operands: list[Any] = [*args, None, None]
        left, right, *more = operands
        y = None
        if func is F.linear and isinstance(right, cls):
            y, bias = right.mT._after(left), kwargs.get("bias", more[0])
            y = y if y is None or bias is None else y + bias
        elif "grouped_mm" in name and isinstance(right, cls) and kwargs.get("bias") is None:
            y = right._after(left, kwargs.get("offs", more[0]))
        elif name in MATMULS and not kwargs and isinstance(right, cls):
            y = right._after(left)
        elif name in MATMULS and not kwargs and isinstance(left, cls) and right.dim() > 1:
            y = left.mT._after(right.mT)
            y = y if y is None else y.mT
        if y is not None:
            return y
        args, kwargs = tree_map_only(cls, cls.values, (args, kwargs))
        return func(*args, **kwargs)


class ExpertStack(Composite):
    """In place of a parameter (experts, outputs, inputs), or of one that is transposed."""

    _is_hf_initialized = True  # transformers then does not try to initialise it.
    _uses: set[str] | None = None  # While it is set, it collects the ways in which this is used.

    def __init__(self, weight: torch.Tensor, is_transposed: bool, share: bool = False) -> None:
        super().__init__()
        self._is_transposed = is_transposed
        for number, matrix in enumerate(weight.mT if is_transposed else weight):
            self.add_module(str(number), linear_with(copied(matrix, weight, share)))

    def expert(self, number: int) -> Any:
        return self._modules[str(number)]

    def packed(self) -> nn.Parameter:
        weights = [dense_form(expert).weight for expert in self.children()]
        stacked = torch.stack(
            [own.detach().T if self._is_transposed else own.detach() for own in weights]
        )
        return nn.Parameter(stacked, weights[0].requires_grad)

    def _recipe(self) -> dict[str, Any]:
        return {"class": "ExpertStack", "transposed": self._is_transposed}

    def _note(self, use: str) -> None:
        if self._uses is not None:
            self._uses.add(use)

    def _view(self) -> _StackView:
        return _StackView(self, None, self._is_transposed)

    def __len__(self) -> int:
        return len(self._modules)

    def __getitem__(self, index: Any) -> Any:
        return self._view()[index]

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(torch.Tensor, name):
            return getattr(self._view(), name)
        return super().__getattr__(name)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _StackView.__torch_function__(func, types, args, kwargs)


@contextlib.contextmanager
def noting_uses(stacks: Collection[ExpertStack]) -> Iterator[set[str]]:
    """Collects the ways in which these stacks are used within the block."""
    uses: set[str] = set()
    for stack in stacks:
        stack._uses = uses
    try:
        yield uses
    finally:
        for stack in stacks:
            del stack._uses
