"""The inputs that a model is fitted on: read from the user's data, or made up for the model."""

from tnlayers.compress._calibration._no_data import guess_input
from tnlayers.compress._calibration._read import Reserve, first_batches, read_calibration
from tnlayers.compress._calibration._source import Calibration, CalibrationReader, prepare_batch

__all__ = [
    "Calibration",
    "CalibrationReader",
    "Reserve",
    "first_batches",
    "guess_input",
    "prepare_batch",
    "read_calibration",
]
