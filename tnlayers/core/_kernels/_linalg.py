"""Small numerical tools that survive half precision, extreme scales and singular input."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.core._kernels import _lapack
from tnlayers.core._kernels._derivatives import exact_to, tracks_gradient
from tnlayers.core._kernels._products import cholesky_ex

WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_WORKING = {*WIDER, *WIDER.values()}


def working(data: torch.Tensor) -> torch.Tensor:
    """`data` in a precision that LAPACK accepts: at least single."""
    return (
        data if data.dtype in _WORKING else data.to(torch.promote_types(data.dtype, torch.float32))
    )


def widened(data: torch.Tensor) -> torch.Tensor:
    """`data` in double precision, on the devices that have it."""
    return data if data.device.type == "mps" else data.to(WIDER.get(data.dtype, data.dtype))


def eye(size: int, like: torch.Tensor) -> torch.Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def tiny(like: torch.Tensor) -> float:
    return torch.finfo(like.dtype).tiny


def norm(data: torch.Tensor) -> torch.Tensor:
    """The Frobenius norm of each member of a batch: (B, ...) → (B,)."""
    rows = data.reshape(len(data), -1)
    scale = rows.detach().abs().amax(1).clamp_min(tiny(data))  # Squares would overflow.
    return torch.linalg.vector_norm(rows / scale[:, None], dim=1) * scale


def mean_diagonal(matrix: torch.Tensor) -> torch.Tensor:
    # (..., n, n) → (..., 1, 1)
    return matrix.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]


def add_diagonal(matrix: torch.Tensor, amount: torch.Tensor) -> torch.Tensor:
    """`matrix + amount · I`, for an `amount` of shape (..., 1, 1)."""
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(amount[..., 0])
    return result


def cholesky(matrix: torch.Tensor) -> torch.Tensor:
    """The lower Cholesky factor of a semidefinite matrix, with the least ridge that allows one."""
    scale = mean_diagonal(matrix).detach()
    scale = torch.where(scale > 0, scale, torch.ones_like(scale))
    ridge = torch.zeros_like(scale)
    factor, failed = cholesky_ex(matrix)
    level = 10 * torch.finfo(matrix.dtype).eps
    while bool(failed.any()):
        if level > 1:
            raise torch.linalg.LinAlgError("the matrix is not positive semidefinite, or holds NaN")
        ridge = torch.where(failed[..., None, None] > 0, level * scale, ridge)
        factor, failed = _lapack.cholesky_ex(add_diagonal(matrix, ridge))
        level *= 10
    return factor


def gaussian(shape: Sequence[int], like: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    """Noise that is the same on every device, and leaves the global random state alone."""
    return torch.randn(tuple(shape), generator=generator, device="cpu", dtype=torch.float32).to(
        like
    )


def rescaled(data: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Each member divided by its largest entry, and the logarithm of that.

    A product along a chain of many cores would overflow without it. The scale is a constant to
    autograd, which is exact as long as it is multiplied back in.
    """
    scale = data.detach().abs().amax(tuple(range(1, data.dim())), keepdim=True)
    scale = torch.where(scale > tiny(data), scale, 1)
    return data / scale, widened(scale).log().flatten()


def scaled_by(data: torch.Tensor, log_scale: torch.Tensor) -> torch.Tensor:
    """The inverse of `rescaled`."""
    factor = log_scale.exp().reshape(-1, *[1] * (data.dim() - 1))
    return (data * factor).to(data.dtype)


def gram_root(matrix: torch.Tensor) -> torch.Tensor:
    """A narrow `L` with `L Lᴴ = matrix matrixᴴ`, for use where only that product matters."""
    if matrix.shape[-1] <= matrix.shape[-2]:
        return matrix
    if tracks_gradient(matrix):
        # Holding Q fixed gives the right gradient of L Lᴴ, even where the rank is deficient.
        return exact_to(1, matrix @ _lapack.qr(matrix.detach().mH).Q, [matrix], "this operation")
    return _lapack.qr(matrix.mH, mode="r").R.mH
