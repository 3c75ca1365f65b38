"""Optimisation on the manifold of TT tensors, or TT matrices, of fixed ranks.

A point is a `Tensor`, which is read as a TT, or a `TTMatrix`. Its ranks must be its true ones.
"""

from tnlayers.core.riemannian._frame import Frame as _Frame  # noqa: F401  (for `RiemannianSGD`)
from tnlayers.core.riemannian._minimize import minimize
from tnlayers.core.riemannian._operations import grad, project, retract, transport
from tnlayers.core.riemannian._tangent import TangentVector

__all__ = ["TangentVector", "grad", "minimize", "project", "retract", "transport"]
