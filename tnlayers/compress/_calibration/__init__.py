"""The inputs that a model is fitted on: read from the user's data, or made up for the model."""

from tnlayers.compress._calibration._amount import batch_size, samples_wanted
from tnlayers.compress._calibration._batches import BatchConverter
from tnlayers.compress._calibration._no_data import guess_input, own_text, synthesize
from tnlayers.compress._calibration._read import (
    Reserve,
    first_batches,
    read_calibration,
    warned_if_small,
)
from tnlayers.compress._calibration._source import Calibration, CalibrationReader, as_batches
