"""Where work runs and waits: processes, the cache, and random numbers by key."""

from tnlayers.compress._executor._cache import Cache, cacheable, digest
from tnlayers.compress._executor._executor import Executor, open_executor
from tnlayers.compress._executor._memory import free_bytes, placement_for
from tnlayers.compress._executor._process_group import ProcessGroup
from tnlayers.compress._executor._random import SeededRandom
