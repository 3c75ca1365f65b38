"""The inputs that a model is fitted on: read from the user's data, or made up for the model."""

from tnlayers.compress._calibration._read import Reserve, first_batches, read_calibration
from tnlayers.compress._calibration._source import Calibration, CalibrationReader

__all__ = ["Calibration", "CalibrationReader", "Reserve", "first_batches", "read_calibration"]
