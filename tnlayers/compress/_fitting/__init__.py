"""Fitting the chosen factors, layer after layer, and measuring what stand_ins lose."""

from tnlayers.compress._fitting._evaluator import Evaluator
from tnlayers.compress._fitting._fit import (
    Fitted,
    Solution,
    Task,
    fit_layers,
    mean_error,
    share_effort,
    solver_work,
)
from tnlayers.compress._fitting._gains import find_gains, gain_parameters
from tnlayers.compress._fitting._ranges import inner_ranges, with_equal_ranges
from tnlayers.compress._fitting._slopes import batch_slopes
from tnlayers.compress._fitting._stand_ins import by_module, key_of, with_values
from tnlayers.compress._fitting._streams import PairedPasses
