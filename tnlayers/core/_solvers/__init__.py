"""Linear systems and eigenproblems in TT form."""

from tnlayers.core._solvers._eigen import eigsh
from tnlayers.core._solvers._linear import solve

__all__ = ["eigsh", "solve"]
