"""Where work runs and waits: processes, the cache, progress bars and clocks.

The steps of the pipeline see all but the clocks through `Executor` alone.
"""

from tnlayers.compress._runtime._cache import cacheable, digest
from tnlayers.compress._runtime._executor import Executor, open_executor
from tnlayers.compress._runtime._memory import free_bytes, placement_for
from tnlayers.compress._runtime._process_group import ProcessGroup
from tnlayers.compress._runtime._random import SeededRandom
from tnlayers.compress._runtime._timing import Stopwatch, in_turns

__all__ = [
    "Executor",
    "ProcessGroup",
    "SeededRandom",
    "Stopwatch",
    "cacheable",
    "digest",
    "free_bytes",
    "in_turns",
    "open_executor",
    "placement_for",
]
