"""Tensor formats and their algebra. Nothing here knows of `nn.Module`."""

from tnlayers.core._dense import left_unfolding, right_unfolding, unfolding
from tnlayers.core._linalg import truncated_svd
from tnlayers.core._matrix import CPMatrix, TTMatrix, cp_multiply, tt_multiply
from tnlayers.core._tensor import Tensor

__all__ = [
    "CPMatrix",
    "TTMatrix",
    "Tensor",
    "cp_multiply",
    "left_unfolding",
    "right_unfolding",
    "truncated_svd",
    "tt_multiply",
    "unfolding",
]
