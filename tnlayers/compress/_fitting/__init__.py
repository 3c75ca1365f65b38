"""Fitting the chosen factors, layer after layer, and measuring what replacements lose."""

from tnlayers.compress._fitting._evaluator import Evaluator
from tnlayers.compress._fitting._fit import (
    Fitted,
    Replacements,
    Solution,
    build_replacements,
    by_module,
    choice_key,
    fit_layers,
    mean_error,
    solver_work,
)
from tnlayers.compress._fitting._gains import correct_gains
from tnlayers.compress._fitting._ranges import equalize_ranges
from tnlayers.compress._fitting._streams import PairedPasses

__all__ = [
    "Evaluator",
    "Fitted",
    "PairedPasses",
    "Replacements",
    "Solution",
    "build_replacements",
    "by_module",
    "choice_key",
    "correct_gains",
    "equalize_ranges",
    "fit_layers",
    "mean_error",
    "solver_work",
]
