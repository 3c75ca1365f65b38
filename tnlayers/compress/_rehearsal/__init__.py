"""Trying a change of structure on the user's model, before any long work."""

from tnlayers.compress._rehearsal._batches import Sampling, follow_paths
from tnlayers.compress._rehearsal._rehearsal import Change, Failure, Rehearsal, Run, Script
from tnlayers.compress._rehearsal._steady import Reseed
