"""Truncated singular value decompositions, with gradients that stay finite."""

from __future__ import annotations

import torch

from tnlayers.core._kernels import _checks, _lapack, _shortcuts
from tnlayers.core._kernels._derivatives import change_of, exact_to, tracks_gradient
from tnlayers.core._kernels._linalg import (
    WIDER,
    eye,
    gram_root,
    norm,
    tiny,
    widened,
    working,
)

# `(M, E)` stands for `M E Mᴴ`: a part of a Gram matrix that is zero, as is its first derivative.
Remainder = tuple[torch.Tensor, torch.Tensor]


def _decompose(matrix: torch.Tensor, algorithm: str) -> tuple[torch.Tensor, torch.Tensor]:
    rows, columns = matrix.shape[-2:]
    if algorithm == "eig":
        matrix = widened(matrix)
        if rows > columns:
            basis, square = _lapack.qr(matrix)
            vectors, values = _decompose(square, algorithm)
            return basis @ vectors, values
        energy, vectors = _lapack.eigh(matrix @ matrix.mH)
        return vectors.flip(-1), energy.flip(-1).clamp_min(0).sqrt()
    if columns > 2 * rows:
        matrix = gram_root(matrix)
    vectors, values, _ = _lapack.svd(matrix, full_matrices=False)
    return vectors, values


def left_singular(
    matrix: torch.Tensor, algorithm: str | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Left singular vectors (..., m, k) and values (..., k), largest first, with no gradient."""
    matrix = matrix.detach()
    _checks.algorithm(algorithm)
    if algorithm is None:
        # A Gram matrix squares the condition number, which is harmless at twice the precision.
        has_headroom = matrix.dtype in WIDER and matrix.device.type != "mps"
        algorithm = "eig" if has_headroom and matrix.shape[-2] <= matrix.shape[-1] else "svd"
    try:
        vectors, values = _decompose(matrix, algorithm)
    except torch.linalg.LinAlgError:
        vectors, values = _decompose(widened(matrix.cpu()), "svd")
    return vectors.to(matrix), values.to(matrix.device, matrix.real.dtype)


def _moving(
    basis: torch.Tensor,
    matrix: torch.Tensor,
    vectors: torch.Tensor,
    values: torch.Tensor,
    kept: torch.Tensor,
    remainder: Remainder | None,
) -> torch.Tensor:
    """The leading left singular vectors, with two derivatives as a subspace.

    The gradient of an SVD divides by the gap between every two singular values. Rotations within
    the kept vectors cancel in any product of the factors, so only the gaps across the cut remain.
    This is the perturbation series of an invariant subspace, in a change whose value is zero.
    """
    rank, precision = basis.shape[-1], torch.finfo(values.dtype).eps
    scale = values[..., :1, None].clamp_min(tiny(values))
    scale = torch.where(scale > tiny(values), scale, 1)
    still, change = matrix.detach() / scale, change_of(matrix) / scale
    energy = (values / scale[..., 0]).square()
    # Each of two truncations in a row divides rounding noise by a singular value. So a direction
    # whose square is near that noise is held still.
    resolution = 8 * precision * energy[..., None, :rank].sqrt() + max(precision, 3e-13)

    def inverse(gap: torch.Tensor) -> torch.Tensor:
        return torch.where(gap > resolution, 1 / gap, 0) * kept[..., None, :rank]

    def turn(push: torch.Tensor) -> torch.Tensor:
        """How far each kept vector leaves the subspace, when the Gram matrix pushes it so."""
        inside = vectors.mH @ push  # (..., k, r)
        gaps = energy[..., None, :rank] - energy[..., :, None]
        result = vectors @ (inside * inverse(gaps) * ~kept[..., :, None])
        if vectors.shape[-2] == vectors.shape[-1]:
            return result
        return result + (push - vectors @ inside) * inverse(energy[..., None, :rank])

    def pushed(x: torch.Tensor) -> torch.Tensor:
        """The change of the Gram matrix, times `x`."""
        back = change.mH @ x
        return change @ (still.mH @ x + back) + still @ back

    push = pushed(basis)
    if remainder is not None:
        outer = remainder[0] / scale
        push = push + outer @ (remainder[1] @ (outer.mH @ basis))
    first = turn(push)
    second = turn(push + pushed(first) - first @ (basis.mH @ push))
    return basis + second - basis @ (first.mH @ first) / 2


def tail_norms(values: torch.Tensor) -> torch.Tensor:
    """Entry `r` is the error of keeping only the first `r` singular values."""
    scale = values[..., :1].clamp_min(tiny(values))
    return (values / scale).square().flip(-1).cumsum(-1).flip(-1).sqrt() * scale


def leading_subspace(
    matrix: torch.Tensor,
    rmax: int | None = None,
    delta: torch.Tensor | None = None,
    algorithm: str | None = None,
    remainder: Remainder | None = None,
) -> torch.Tensor:
    """Orthonormal columns that span `matrix` to within `delta`, and at most `rmax` of them.

    A member of a batch that needs fewer columns than the others is padded with zeros.
    """
    rows, columns = matrix.shape[-2:]
    rank = min(rows, columns, rmax or rows)
    if delta is None and rank == rows:
        return eye(rows, matrix).expand(*matrix.shape[:-1], rows)
    if _checks.algorithm(algorithm) is None and not tracks_gradient(matrix):
        if delta is None and rank == columns:
            return _lapack.qr(matrix).Q
        attempt = _shortcuts.attempt(matrix, rank, delta)
        if attempt is not None:
            vectors, values, sound = attempt
            if not bool(sound.all()):
                exact, width = left_singular(matrix[~sound]), values.shape[-1]
                vectors[~sound], values[~sound] = exact[0][..., :width], exact[1][..., :width]
            return _truncate(matrix, vectors, values, rank, delta)
    return _truncate(matrix, *left_singular(matrix, algorithm), rank, delta, remainder)


def _truncate(
    matrix: torch.Tensor,
    vectors: torch.Tensor,
    values: torch.Tensor,
    rank: int,
    delta: torch.Tensor | None,
    remainder: Remainder | None = None,
) -> torch.Tensor:
    if delta is None and not tracks_gradient(matrix):
        return vectors[..., :rank]
    position = torch.arange(values.shape[-1], device=matrix.device)
    kept = (position < rank).expand(values.shape)
    if delta is not None:
        kept = kept & ((tail_norms(values) > delta.detach()[..., None]) | (position == 0))
        rank = int(kept.sum(-1).max())
    basis = vectors[..., :rank] * kept[..., None, :rank]
    if not tracks_gradient(matrix):
        return basis
    moving = _moving(basis, matrix, vectors, values, kept, remainder)
    return exact_to(2, moving, [matrix], "a truncated or orthogonal factor")


def split(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """`Q` with orthonormal columns and `R` with `Q R = matrix`; finite gradients at any rank."""
    if not tracks_gradient(matrix):
        return _lapack.qr(matrix)
    basis = leading_subspace(matrix, algorithm="svd")
    return basis, basis.mH @ matrix


def truncated_svd(
    M: torch.Tensor,
    delta: float | None = None,
    eps: float | None = None,
    rmax: int | None = None,
    left_ortho: bool = True,
    algorithm: str | None = None,
    verbose: bool = False,
    batch: bool = False,
) -> tuple[torch.Tensor, torch.Tensor]:
    """Two factors whose product is the best low-rank approximation of `M`.

    >>> left, right = truncated_svd(torch.ones(4, 6), eps=1e-6)
    >>> left.shape, right.shape
    (torch.Size([4, 1]), torch.Size([1, 6]))

    Args:
        M: a matrix, or with `batch=True` a stack of them.
        delta: bound on the absolute Frobenius error.
        eps: bound on the relative Frobenius error; give this or `delta`.
        rmax: the largest rank, which wins over either bound.
        left_ortho: whether the left factor has orthonormal columns, or the right one such rows.
        algorithm: `"svd"`, `"eig"`, or `None` for the fastest that keeps the accuracy.
        verbose: accepted and ignored.
    """
    M = _checks.as_float_tensor(M)
    if M.dim() != 2 + batch or M.numel() == 0:
        raise ValueError(
            f"M must have {2 + batch} non-empty axes when batch={batch}, got {tuple(M.shape)}"
        )
    if delta is not None and eps is not None:
        raise ValueError("give delta (an absolute error) or eps (a relative one), not both")
    _checks.require_finite(M, "M")
    rmax = None if rmax is None else _checks.count(rmax, "rmax")
    matrix = working(M if batch else M[None])
    bound = None
    if _checks.tolerance(eps, "eps") is not None:
        bound = norm(matrix) * (eps or 0.0)
    elif _checks.tolerance(delta, "delta") is not None:
        bound = matrix.real.new_tensor([delta])
    if left_ortho:
        left = leading_subspace(matrix, rmax, bound, algorithm)
        right = left.mH @ matrix
    else:
        right = leading_subspace(matrix.mH, rmax, bound, algorithm).mH.resolve_conj()
        left = matrix @ right.mH
    left, right = left.to(M.dtype).contiguous(), right.to(M.dtype).contiguous()
    return (left, right) if batch else (left[0], right[0])
