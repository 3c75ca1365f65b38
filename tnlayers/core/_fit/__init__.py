"""Decompositions: from dense or sparse data to the cores of a format.

Every fit takes data with one leading batch axis, and optional weights for its modes. They are the
one implementation behind `Tensor`, the layers' `from_dense` and `compress_model`.
"""

from tnlayers.core._fit import _ring
from tnlayers.core._fit._cp import Factors, balanced, cp_als, fewer_terms, max_cp_rank
from tnlayers.core._fit._cp_starts import Starts
from tnlayers.core._fit._decompose import FitOptions, decompose
from tnlayers.core._fit._matrix import low_rank, restrict_columns
from tnlayers.core._fit._maxvol import maxvol, rect_maxvol, require_backend, square_maxvol
from tnlayers.core._fit._product import rounded_product
from tnlayers.core._fit._refine import cp_matrix, refine, refine_cp
from tnlayers.core._fit._search import first_true
from tnlayers.core._fit._sparse import leading_factors, tt_from_entries
from tnlayers.core._fit._subset import on_units, removal_order, rough_removal_order
from tnlayers.core._fit._tt import feasible_tt_ranks, tt_svd
from tnlayers.core._fit._tucker import feasible_tucker_ranks, smaller_core, tucker
from tnlayers.core._fit._weights import Metric, ModeWeight

__all__ = [
    "Factors",
    "FitOptions",
    "Metric",
    "ModeWeight",
    "Starts",
    "_ring",
    "balanced",
    "cp_als",
    "cp_matrix",
    "decompose",
    "feasible_tt_ranks",
    "feasible_tucker_ranks",
    "fewer_terms",
    "first_true",
    "leading_factors",
    "low_rank",
    "max_cp_rank",
    "maxvol",
    "on_units",
    "rect_maxvol",
    "refine",
    "refine_cp",
    "removal_order",
    "require_backend",
    "restrict_columns",
    "rough_removal_order",
    "rounded_product",
    "smaller_core",
    "square_maxvol",
    "tt_from_entries",
    "tt_svd",
    "tucker",
]
