"""What a choice takes in time, as measured where the model is served."""

from tnlayers.compress._costs._layer_times import LayerTimes, measured_share, time_layers
from tnlayers.compress._costs._stopwatch import Stopwatch, side_by_side, timing_generation
from tnlayers.compress._costs._term_time import term_time
