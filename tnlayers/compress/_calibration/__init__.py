"""The inputs that a model is fitted on: read from the user's data, or made up for the model."""

from tnlayers.compress._calibration._batches import BatchConverter
from tnlayers.compress._calibration._no_data import guess_input
from tnlayers.compress._calibration._read import (
    Reserve,
    complete_calibration,
    first_batches,
    read_calibration,
)
from tnlayers.compress._calibration._source import Calibration, CalibrationReader

__all__ = [
    "BatchConverter",
    "Calibration",
    "CalibrationReader",
    "Reserve",
    "complete_calibration",
    "first_batches",
    "guess_input",
    "read_calibration",
]
