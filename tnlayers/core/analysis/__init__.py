"""Questions asked of a compressed tensor: moments, sensitivity, derivatives, logic and samples.

The functions are exported from `tnlayers.core`.
"""

from tnlayers.core.analysis import automata
from tnlayers.core.analysis._bases import generate_basis
from tnlayers.core.analysis._derivatives import (
    curl,
    divergence,
    gradient,
    laplacian,
    partial,
    partialset,
)
from tnlayers.core.analysis._logic import (
    absence,
    all,
    any,
    equiv,
    false,
    implies,
    irrelevant_symbols,
    is_contradiction,
    is_satisfiable,
    is_tautology,
    none,
    one,
    only,
    presence,
    relevant_symbols,
    symbols,
    true,
)
from tnlayers.core.analysis._moments import (
    kurtosis,
    mean,
    normalized_moment,
    raw_moment,
    skew,
    std,
    sum,
    var,
)
from tnlayers.core.analysis._pce import PCEInterpolator
from tnlayers.core.analysis._sampling import sample
from tnlayers.core.analysis._sensitivity import (
    active_subspace,
    anova_decomposition,
    dgsm,
    dimension_distribution,
    mean_dimension,
    sobol,
    truncate_anova,
    undo_anova_decomposition,
)
from tnlayers.core.analysis.automata import accepted_inputs, weight, weight_mask, weight_one_hot

__all__ = [
    "PCEInterpolator",
    "absence",
    "accepted_inputs",
    "active_subspace",
    "all",
    "anova_decomposition",
    "any",
    "automata",
    "curl",
    "dgsm",
    "dimension_distribution",
    "divergence",
    "equiv",
    "false",
    "generate_basis",
    "gradient",
    "implies",
    "irrelevant_symbols",
    "is_contradiction",
    "is_satisfiable",
    "is_tautology",
    "kurtosis",
    "laplacian",
    "mean",
    "mean_dimension",
    "none",
    "normalized_moment",
    "one",
    "only",
    "partial",
    "partialset",
    "presence",
    "raw_moment",
    "relevant_symbols",
    "sample",
    "skew",
    "sobol",
    "std",
    "sum",
    "symbols",
    "true",
    "truncate_anova",
    "undo_anova_decomposition",
    "var",
    "weight",
    "weight_mask",
    "weight_one_hot",
]
