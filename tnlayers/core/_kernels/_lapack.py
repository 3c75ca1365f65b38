"""torch's factorizations and solves, on any device. A batch axis is optional here.

Which of them Apple's GPUs have depends on the version of torch. One that the device lacks runs on
the CPU, with its gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch


def _anywhere(name: str, module: ModuleType = torch.linalg) -> Callable[..., Any]:
    def call(*matrices: torch.Tensor, **options: Any) -> Any:
        function, device = getattr(module, name), matrices[0].device
        try:
            return function(*matrices, **options)
        except NotImplementedError:
            if device.type == "cpu":
                raise
        result = function(*(matrix.cpu() for matrix in matrices), **options)
        if isinstance(result, torch.Tensor):
            return result.to(device)
        return type(result)([part.to(device) for part in result])

    return call


cholesky_ex = _anywhere("cholesky_ex")
eig = _anywhere("eig")
eigh = _anywhere("eigh")
inv = _anywhere("inv")
inv_ex = _anywhere("inv_ex")
lu_factor_ex = _anywhere("lu_factor_ex")
pinv = _anywhere("pinv")
qr = _anywhere("qr")
slogdet = _anywhere("slogdet")
solve = _anywhere("solve")
solve_ex = _anywhere("solve_ex")
solve_triangular = _anywhere("solve_triangular")
svd = _anywhere("svd")
svdvals = _anywhere("svdvals")
cholesky_inverse = _anywhere("cholesky_inverse", torch)
cholesky_solve = _anywhere("cholesky_solve", torch)
