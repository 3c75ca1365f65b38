"""Layer statistics: the moments of inputs and gradients, and the weighted norms that they give."""

from tnlayers.compress._statistics._collect import collect_statistics, share_memory
from tnlayers.compress._statistics._memory import require_memory
from tnlayers.compress._statistics._moments import (
    Moment,
    centred,
    damped,
    input_damping,
    input_weight,
)
from tnlayers.compress._statistics._statistics import Statistics, require_finite_input, rows_wanted
