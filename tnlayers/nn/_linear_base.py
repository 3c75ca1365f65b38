"""The arguments and input shapes that factorized linear layers share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from torch.fx import Proxy

from tnlayers.core._kernels import _checks
from tnlayers.nn._base import FactorizedLayer, Rank, parameter
from tnlayers.nn._machinery._graphs import as_one_node
from tnlayers.nn._machinery._nested import take_nested
from tnlayers.nn._machinery._shapes import Shape, choose_shapes, cropped
from tnlayers.nn._tensorized import Tensorized


class FactorizedLinear(FactorizedLayer):
    """The base of the formats for `nn.Linear`. It has `in_features`, `out_features` and `bias`."""

    dense_type = nn.Linear

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Rank,
        init_std: float | None = None,
    ) -> None:
        super().__init__()
        self.in_features = _checks.count(in_features, "in_features")
        self.out_features = _checks.count(out_features, "out_features")
        self.register_parameter("bias", parameter((out_features,), device, dtype) if bias else None)
        self._start(rank, init_std, device, dtype)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        take_nested(cls)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return F.linear(input, self._weight(), self.bias)

    @classmethod
    def _arguments(cls, layer: Any) -> dict[str, Any]:
        return {
            "in_features": layer.in_features,
            "out_features": layer.out_features,
            "bias": layer.bias is not None,
        }

    def _matrix(self, weight: torch.Tensor) -> torch.Tensor:
        return weight[None]

    def _from_matrix(self, matrix: torch.Tensor) -> torch.Tensor:
        return matrix[0]

    @property
    def _matrix_shape(self) -> tuple[int, int, int]:
        return 1, self.out_features, self.in_features

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v}" for k, v in (self._arguments(self) | self._options()).items())


class TensorizedLinear(Tensorized, FactorizedLinear):
    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
        *,
        rank: Rank,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        init_std: float | None = None,
    ) -> None:
        self.in_shape, self.out_shape = self._choose_shapes(
            _checks.count(in_features, "in_features"),
            _checks.count(out_features, "out_features"),
            in_shape,
            out_shape,
        )
        super().__init__(
            in_features, out_features, bias, device, dtype, rank=rank, init_std=init_std
        )

    @classmethod
    def _choose_shapes(cls, inputs: int, outputs: int, *given: Any) -> tuple[Shape, Shape]:
        return choose_shapes(inputs, outputs, *given)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if isinstance(input, Proxy):
            return as_one_node(self, input)
        if input.dim() == 0 or input.shape[-1] != self.in_features:
            raise RuntimeError(
                f"{type(self).__name__} takes {self.in_features} features on the last axis, "
                f"got an input of shape {tuple(input.shape)}"
            )
        if input.dim() == 2:
            return self._multiply(input)
        y = self._multiply(input.reshape(-1, self.in_features))
        return y.view(*input.shape[:-1], self.out_features)

    def _multiply(self, x: torch.Tensor) -> torch.Tensor:
        # (rows, in_features) → (rows, out_features), contiguous and with the bias
        raise NotImplementedError

    def _pad(self, x: torch.Tensor) -> torch.Tensor:
        missing = math.prod(self.in_shape) - self.in_features
        return F.pad(x, (0, missing)) if missing else x

    def _finish(self, y: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        y = cropped(y, None, self.out_features)
        return y if bias is None else y + (bias if bias.dtype is y.dtype else bias.to(y.dtype))
