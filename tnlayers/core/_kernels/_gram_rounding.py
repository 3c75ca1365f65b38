"""TT rounding through Gram matrices: a few small products for each core, in place of QR and SVD.

Squaring hides everything below 1e-8 of the terms that make up a tensor. So this works in double
precision, and gives up on a member as soon as the cut could depend on what it cannot see.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch

from tnlayers.core._kernels import _lapack
from tnlayers.core._kernels._linalg import widened
from tnlayers.core._kernels._network import boundary, from_left, from_right, mirrored

# Squared and relative: what keeps a Gram matrix definite, and what stands clear of that.
_RIDGE = 4e-15
_VISIBLE = 1e-12
_DISTINCT = 1e-9


def _unit(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    size = torch.linalg.matrix_norm(matrix, keepdim=True)
    return matrix / size, size


def _right_roots(nodes: Sequence[torch.Tensor]) -> tuple[list[torch.Tensor], list[bool]]:
    """Roots of Gram matrices that are never too small, so that no error is underestimated."""
    roots, failures = [boundary(mirrored(nodes[-1:])[0]).mT], []
    for node in reversed(nodes):
        matrix = from_right(node, roots[-1]).flatten(2)
        if matrix.shape[2] > matrix.shape[1]:
            gram = matrix.bmm(matrix.mH)
            gram.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE).add_(1e-200)
            matrix, failed = _lapack.cholesky_ex(gram)
            failures.append(failed)
        roots.append(_unit(matrix)[0])
    sound = (~torch.stack(failures).any(0)).tolist() if failures else [True] * len(nodes[0])
    return roots[::-1], sound


def _cut(energy: list[float], terms: float, allowed: float, most: int) -> tuple[int, bool]:
    """The rank, and whether that is certain without measuring what it leaves out."""
    rank, lost = len(energy), 0.0
    while rank > 1 and (
        rank > most or lost + energy[rank - 1] <= allowed or energy[rank - 1] < _VISIBLE * terms
    ):
        rank -= 1
        lost += energy[rank]
    is_forced = rank == most and (lost > _VISIBLE * terms or energy[rank - 1] > _DISTINCT * terms)
    return rank, is_forced or rank == len(energy) or lost + _VISIBLE * terms <= allowed


def round_by_grams(
    nodes: Sequence[torch.Tensor], ranks: Sequence[int | None], share: float
) -> tuple[list[torch.Tensor], torch.Tensor, list[bool]]:
    """Cores, the logarithm of their scale, and for each member whether they can be trusted.

    `share` is the relative error allowed at each bond.
    """
    nodes = [widened(node) for node in nodes]
    roots, sound = _right_roots(nodes[1:])
    carry, cores, sizes = boundary(nodes[0]), [], []
    for node, root, rmax in zip(nodes, roots, ranks, strict=False):
        core = from_left(carry, node)
        matrix = core.flatten(1, 2)
        is_tall = matrix.shape[1] > root.shape[2]
        if is_tall:
            left = torch.bmm(matrix.mH, matrix)
            gram, columns = root.mH.bmm(left).bmm(root), left.diagonal(0, 1, 2).real
        else:
            weighted = matrix.bmm(root)
            gram, columns = (
                weighted.bmm(weighted.mH),
                torch.linalg.vecdot(matrix, matrix, dim=1).real,
            )
        values, vectors = _lapack.eigh(gram.nan_to_num_(0, 0, 0))
        # The size of the terms before any of them cancel, which is what the noise follows.
        terms = torch.linalg.vecdot(columns, torch.linalg.vecdot(root, root).real).tolist()
        energies, cuts = values.tolist(), []
        for k, (energy, size) in enumerate(zip(energies, terms, strict=True)):
            sound[k] = sound[k] and 1e-150 < size < 1e150 and sum(energy) > 1e-3 * size
            cuts.append(
                _cut(
                    energy[::-1], max(size, energy[-1]), share**2 * sum(energy), rmax or len(energy)
                )
            )
        rank = max(own for own, _ in cuts)
        basis = vectors[..., -rank:].flip(2)
        basis = _lapack.qr(matrix.bmm(root.bmm(basis))).Q if is_tall else basis
        if any(own < rank for own, _ in cuts):
            basis = basis * basis.new_tensor([[[j < own for j in range(rank)]] for own, _ in cuts])
        rest = basis.mH.bmm(matrix)
        if not all(certain for _, certain in cuts):
            missed = torch.linalg.matrix_norm((matrix - basis @ rest) @ root).tolist()
            for k, (_, certain) in enumerate(cuts):
                sound[k] = sound[k] and (certain or missed[k] ** 2 <= share**2 * sum(energies[k]))
        if not any(sound):
            return [], carry, sound
        cores.append(basis.unflatten(1, core.shape[1:3]))
        carry, size = _unit(rest)
        sizes.append(size)
    last = from_left(carry, nodes[-1]).sum(3, keepdim=True)
    return [*cores, last], torch.stack(sizes).log().sum(0).flatten(), sound
