"""Checking the result, measuring it beside the dense model, and writing its report."""

from tnlayers.compress._measuring._comparison import Comparison, compare
from tnlayers.compress._measuring._correction import correction_warnings
from tnlayers.compress._measuring._measure import (
    Measurements,
    Outcome,
    changed_layers,
    measure_model,
)
from tnlayers.compress._measuring._reporting import calibration_record, make_report
from tnlayers.compress._measuring._verify import require_as_fitted, require_finite, require_running
