"""What the two solvers share: a train that is improved core by core, and whose bases are enriched.

This is the alternating minimal energy method, AMEn (Dolgov and Savostyanov, 2014). Sweeps always
run to the right, and the chains are mirrored between them. Nothing here has a batch axis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from tnlayers.core._fit import first_true
from tnlayers.core._kernels import _checks, _lapack, _multiply, as_tt, left_singular, right_roots
from tnlayers.core._matrix import CPMatrix, TTMatrix
from tnlayers.core._solvers._local import LocalMatrix

Cores = list[torch.Tensor]

_LEAST_ENRICHMENT = 4
PATIENCE = 6  # sweeps without progress


def square_matrix(matrix: Any) -> Any:
    if not isinstance(matrix, TTMatrix | CPMatrix):
        raise TypeError(f"matrix must be a TTMatrix or a CPMatrix, got {type(matrix).__name__}")
    if matrix.input_dims != matrix.output_dims:
        raise ValueError(
            f"the matrix must have equal input_dims and output_dims, got {matrix.input_dims} and "
            f"{matrix.output_dims}"
        )
    for core in matrix.cores:
        _checks.require_finite(core, "the matrix")
    return matrix


def matrix_cores(nodes: Sequence[torch.Tensor], sizes: Sequence[int]) -> Cores:
    """Cores (B, R, n, n, S), from the nodes of a flattened matrix."""
    return [core.unflatten(2, (n, n)) for core, n in zip(as_tt(nodes), sizes, strict=True)]


def turned(chain: Sequence[torch.Tensor]) -> Cores:
    return [core.transpose(0, -1) for core in reversed(chain)]


def applied(matrix: Sequence[torch.Tensor], x: Sequence[torch.Tensor]) -> Cores:
    """The cores of their product, with a batch axis of 1."""
    pairs = zip(matrix, x, strict=True)
    return [_multiply.node_matmul(a.flatten(1, 2)[None], b[None], b.shape[1]) for a, b in pairs]


def roots_of(chain: Cores) -> Cores:
    """What stands for the rest of a chain that has a batch axis, after each core but the last."""
    return [root[0] for root in right_roots(chain[1:])[0][:-1]] if chain[1:] else []


def projected(left: torch.Tensor, core: torch.Tensor, basis: torch.Tensor) -> torch.Tensor:
    """The matrix between the bases, once these take in one more core (r, n, s) each."""
    half = LocalMatrix(left, core, basis.new_empty(0, basis.shape[2], 0)).half(basis)
    return (basis.flatten(0, 1).mH @ half).unflatten(1, (core.shape[3], -1)).transpose(0, 1)


def sufficient_basis(
    unfolded: torch.Tensor, is_enough: Callable[[torch.Tensor], bool], least: int, most: int
) -> torch.Tensor:
    """The fewest left singular vectors on which the projection of `unfolded` is good enough."""
    vectors = left_singular(unfolded, "svd")[0][:, : max(most, least)]
    weights = vectors.mH @ unfolded
    rank = first_true(lambda k: is_enough(vectors[:, :k] @ weights[:k]), vectors.shape[1])
    return vectors if rank is None else vectors[:, : max(rank, least)]


def enriched(basis: torch.Tensor, residual: torch.Tensor, most: int) -> torch.Tensor:
    """`basis`, and after it the leading directions of the residual that it lacks."""
    rank = basis.shape[1]
    count = min(max(_LEAST_ENRICHMENT, rank // 2), min(most, len(basis)) - rank)
    if count <= 0:
        return basis
    missing = left_singular(residual - basis @ (basis.mH @ residual), "svd")[0][:, :count]
    return _lapack.qr(torch.cat([basis, missing], 1)).Q


def orthogonal_from_the_right(x: Sequence[torch.Tensor]) -> Cores:
    """The same train up to its scale, with all cores but the first right-orthogonal."""
    cores = turned(x)
    for n in range(len(cores) - 1):
        basis, rest = _lapack.qr(cores[n].flatten(0, 1))
        cores[n] = basis.unflatten(0, cores[n].shape[:2])
        cores[n + 1] = torch.tensordot(rest / rest.norm().clamp_min(1e-30), cores[n + 1], 1)
    return turned(cores)


def right_projections(matrix: Sequence[torch.Tensor], x: Sequence[torch.Tensor]) -> Cores:
    """For each bond from the first core's left on: the matrix between the bases to its right."""
    found = [x[0].new_ones(1, 1, 1)]
    for core, basis in zip(turned(matrix)[:-1], turned(x), strict=False):
        found.append(projected(found[-1], core, basis))
    return [found[0], *found[::-1]]
