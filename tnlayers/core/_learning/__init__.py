"""Learning a `Tensor` from some of its entries, or from a differentiable loss."""

from tnlayers.core._learning._completion import als_completion, sparse_tt_svd
from tnlayers.core._learning._descent import dof, optimize

__all__ = ["als_completion", "dof", "optimize", "sparse_tt_svd"]
