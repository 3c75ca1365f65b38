"""The methods and operators of `Tensor` that stand for a function of `tnlayers.core`.

The functions need the class, so the class cannot import them. It declares these methods, and gets
them when the package is imported.
"""

from __future__ import annotations

import inspect
from typing import Any

import torch

from tnlayers.core._cross import div, pow
from tnlayers.core._in_torch import torch_function
from tnlayers.core._kernels import _checks
from tnlayers.core._operations import (
    add,
    dot,
    equal,
    mul,
    norm,
    normsq,
    orthogonalize,
    orthogonalize_factor,
    push,
    read,
    repeat,
    reshape,
    round,
    round_tt,
    round_tucker,
    subtract,
    written,
)
from tnlayers.core._tensor import Tensor
from tnlayers.core.analysis import generate_basis, mean, std, sum, var


class _Methods:
    def repeat(self: Any, *rep: int) -> Tensor:
        """The tensor tiled `rep[n]` times along mode `n`. Further counts add modes at the end."""
        return repeat(self, rep)

    def reshape(self: Any, *shape: Any, eps: float | None = None) -> Tensor:
        """`tn.reshape`. The sizes may be given one by one."""
        return reshape(self, shape[0] if len(shape) == 1 else shape, eps)

    def set_factors(self: Any, name: str, dim: Any = "all", requires_grad: bool = False) -> None:
        """Replace the Tucker factors of the modes `dim` by a basis from `generate_basis`."""
        sizes, lead = self._modes, self.shape[: self.batch]
        for n in _checks.modes(dim, self.dim()):
            shape = sizes[n], self.cores[n].shape[-2]
            basis = generate_basis(name, shape, device=self.device, dtype=self.dtype)
            self.Us[n] = basis.repeat(*lead, 1, 1).requires_grad_(requires_grad)

    def left_orthogonalize(self: Any, mu: int) -> torch.Tensor:
        """Make core `mu` left-orthogonal. Returns the matrix that core `mu + 1` absorbed."""
        return push(self, mu, 1)

    def right_orthogonalize(self: Any, mu: int) -> torch.Tensor:
        """Make core `mu` right-orthogonal. Returns the matrix that core `mu - 1` absorbed."""
        return push(self, mu, -1)

    def factor_orthogonalize(self: Any, mu: int) -> None:
        """Give Tucker factor `mu` orthonormal columns, and its core the rest."""
        orthogonalize_factor(self, mu)

    def orthogonalize(self: Any, mu: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Make every node but core `mu` orthogonal. Returns what it absorbed from either side."""
        return orthogonalize(self, mu)

    def round_tt(self: Any, *args: Any, **kwargs: Any) -> None:
        """`tn.round_tt`, in place."""
        self._become(round_tt(self, *args, **kwargs))

    def round_tucker(self: Any, *args: Any, **kwargs: Any) -> None:
        """`tn.round_tucker`, in place."""
        self._become(round_tucker(self, *args, **kwargs))

    def round(self: Any, *args: Any, **kwargs: Any) -> None:
        """`tn.round`, in place."""
        self._become(round(self, *args, **kwargs))

    def dot(self: Any, *args: Any, **kwargs: Any) -> Any:
        """`tn.dot`. The second tensor may be given as `other`."""
        if "other" in kwargs:
            args = (kwargs.pop("other"), *args)
        return dot(self, *args, **kwargs)

    def sum(self: Any, *args: Any, **kwargs: Any) -> Any:
        return sum(self, *args, **kwargs)

    def mean(self: Any, *args: Any, **kwargs: Any) -> Any:
        return mean(self, *args, **kwargs)

    def var(self: Any, *args: Any, **kwargs: Any) -> Any:
        return var(self, *args, **kwargs)

    def std(self: Any, *args: Any, **kwargs: Any) -> Any:
        return std(self, *args, **kwargs)

    def norm(self: Any) -> torch.Tensor:
        return norm(self)

    def normsq(self: Any) -> torch.Tensor:
        return normsq(self)

    def __getitem__(self: Any, key: Any) -> Any:
        return read(self, key)

    def __setitem__(self: Any, key: Any, value: Any) -> None:
        self._become(written(self, key, value))

    def __add__(self: Any, other: Any) -> Tensor:
        return add(self, other)

    def __sub__(self: Any, other: Any) -> Tensor:
        return subtract(self, other)

    def __rsub__(self: Any, other: Any) -> Tensor:
        return subtract(other, self)

    def __mul__(self: Any, other: Any) -> Tensor:
        return mul(self, other)

    def __truediv__(self: Any, other: Any) -> Tensor:
        return div(self, other)

    def __rtruediv__(self: Any, other: Any) -> Tensor:
        return div(other, self)

    def __pow__(self: Any, other: Any) -> Tensor:
        return pow(self, other)

    def __rpow__(self: Any, other: Any) -> Tensor:
        return pow(other, self)

    def __eq__(self: Any, other: object) -> Any:
        """Whether all entries are equal up to rounding; for a batch, one answer for each member."""
        return equal(self, other)

    __radd__, __rmul__, __and__, __rand__ = __add__, __mul__, __mul__, __mul__


def attach_methods() -> None:
    for name, method in vars(_Methods).items():
        if inspect.isfunction(method):
            method.__qualname__ = f"Tensor.{method.__name__}"
            setattr(Tensor, name, method)
    Tensor.__torch_function__ = classmethod(torch_function)
