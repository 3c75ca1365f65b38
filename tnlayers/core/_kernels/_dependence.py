"""Lowering a chain's ranks by removing the bonds that others determine, with no rounding.

Rounding bounds the error by the norm, beside which single entries of a large tensor are nothing.
This keeps a core's own columns and rows, so it errs only by the rounding of each entry's terms.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.core._kernels._linalg import widened
from tnlayers.core._kernels._network import as_tt, from_left, gather_members, mirrored


def _independent_columns(matrix: torch.Tensor, tolerance: float) -> tuple[list[int], torch.Tensor]:
    """Columns `J`, and `C` with `matrix[:, J] @ C = matrix`, by Gauss-Jordan with full pivoting."""
    rows = matrix.abs().amax(1, keepdim=True)
    rest = matrix / torch.where(rows > 0, rows, 1)
    scales = rest.abs().amax(0)
    scales = torch.where(scales > 0, scales, 1)
    rest = rest / scales
    columns, coefficients = list[int](), rest.new_zeros(min(rest.shape), rest.shape[1])
    for k in range(len(coefficients)):
        size, place = rest.abs().flatten().max(0)
        if not float(size) > tolerance:
            break
        row, column = divmod(int(place), rest.shape[1])
        coefficients[k] = rest[row] / rest[row, column]
        rest.addr_(rest[:, column].clone(), coefficients[k], alpha=-1)
        coefficients[:k].addr_(coefficients[:k, column].clone(), coefficients[k], alpha=-1)
        columns.append(column)
    if not columns:
        return [0], coefficients[:1]
    coefficients = coefficients[: len(columns)]
    # What stands for zero must be zero: the next core may weigh it by any amount.
    coefficients = coefficients.masked_fill(coefficients.abs() < 1e-14, 0)
    return columns, coefficients * scales / scales[columns, None]


def _sweep(cores: list[torch.Tensor], tolerance: float) -> list[torch.Tensor]:
    for n in range(len(cores) - 1):
        columns, coefficients = _independent_columns(cores[n][0].flatten(0, 1), tolerance)
        if len(columns) < cores[n].shape[3]:
            cores[n] = cores[n][..., columns]
            cores[n + 1] = from_left(coefficients[None], cores[n + 1])
    return cores


def without_dependent_bonds(nodes: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    dtype, cores = nodes[0].dtype, [widened(core) for core in as_tt(nodes)]
    tolerance = max(4 * torch.finfo(dtype).eps, 1e-13)
    members = []
    for k in range(len(cores[0])):
        own = _sweep([core[k : k + 1] for core in cores], tolerance)
        members.append(([k], mirrored(_sweep(mirrored(own), tolerance))))
    return [core.to(dtype).contiguous() for core in gather_members(members)]
