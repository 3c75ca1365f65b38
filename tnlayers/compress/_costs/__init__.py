"""What a choice takes in time, as measured on the device where the model is."""

from tnlayers.compress._costs._layer_times import LayerTimes, measured_share, time_layers
from tnlayers.compress._costs._stopwatch import Stopwatch, in_turns
