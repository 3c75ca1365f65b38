"""`Executor`: runs the work of a step, sharded over processes and cached for a resumed run."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor._cache import Cache, code_digest, digest
from tnlayers.compress._executor._process_group import ProcessGroup
from tnlayers.compress._executor._random import SeededRandom
from tnlayers.compress._progress import showing_progress
from tnlayers.compress._skipped import add_skipped, collecting_skipped
from tnlayers.compress._trees import map_tensors
from tnlayers.core._kernels import fast_products

_T = TypeVar("_T")
_R = TypeVar("_R")


def _with_skipped(compute: Callable[[], _R]) -> tuple[_R, list[str]]:
    """What a step skips is part of its result, for another process or a resumed run to report."""
    with collecting_skipped() as skipped:
        return compute(), skipped


class Executor:
    """Every process makes the same calls in the same order. Alone, each is a plain call.

    A `key` names a result. Work whose result an earlier run has left is not done again.
    If one process fails, all do, and none is left waiting.

    Attributes:
        cache: where large values wait until they are needed again.
        device: where statistics and solves run.
        random: the source of every step's random numbers.
    """

    def __init__(
        self,
        group: ProcessGroup,
        cache: Cache,
        random: SeededRandom,
        device: torch.device,
    ) -> None:
        self._group, self.cache = group, cache
        self._owners = itertools.cycle(range(group.size))
        self.random, self.device = random, device

    @property
    def workers(self) -> int:
        """How many shares `split` makes."""
        return self._group.size

    def once(self, compute: Callable[[], _R], key: str | None = None) -> _R:
        """The result of `compute`, which only the first process calls."""

        def own() -> Any:
            if self._group.rank:
                return None
            noted = functools.partial(_with_skipped, compute)
            return noted() if key is None else self.cache.get_or_compute(key, noted)

        value, skipped = self._group.broadcast(self._group.run(own))
        add_skipped(skipped)
        return value

    def each(self, compute: Callable[..., _R], *args: Any) -> _R:
        """The result of `compute(*args)`, which every process calls for itself."""
        return self._group.run(lambda: compute(*args))

    def split(self, items: Sequence[_T], work: Callable[[Sequence[_T]], _R]) -> _R:
        """The result of `work` on this process's share of `items`. `total` adds such results up.

        An item's place in `items` decides which process gets it.
        """
        return self.each(work, items[self._group.rank :: self._group.size])

    def total(self, value: _R, device: torch.device | None = None) -> _R:
        """The sum over all shares of a dict, or a `NamedTuple`, of numbers and tensors.

        A share may lack some of a dict's keys, or give `None` for a whole `NamedTuple`.
        """
        own: Any = value
        if isinstance(own, dict):
            return self._group.all_reduce(own, device or self.device)  # type: ignore[return-value]
        kinds = [kind for kind in self._group.all_gather(own and type(own)) if kind]
        fields = self._group.all_reduce(own._asdict() if own else {}, device or self.device)
        return kinds[0](**fields) if kinds else value

    def map(
        self,
        keys: Mapping[_T, str],
        compute: Callable[[_T], _R],
        prepare: Callable[[], object] = lambda: None,
    ) -> Iterator[tuple[_T, _R]]:
        """Each item with its result, which one process computes and all get.

        First all processes call `prepare`, unless nothing is left to compute.
        """

        def own(turn: Mapping[int, _T]) -> Any:
            if self._group.rank not in turn:
                return None
            item = turn[self._group.rank]
            self.random.reseed(keys[item])
            return self.cache.get_or_compute(keys[item], functools.partial(compute, item))

        if not self._has_all(keys.values()):
            prepare()
        items, size = list(keys), self._group.size
        for start in range(0, len(items), size):
            turn = {next(self._owners): item for item in items[start : start + size]}
            mine = self._group.run(functools.partial(own, turn))
            for owner, item in turn.items():
                value = self._group.broadcast(mine, owner)
                if self.cache.is_lasting:
                    self.cache.keep(keys[item], value)
                yield item, map_tensors(lambda t: t.to(self.device), value)

    def together(self, key: str, compute: Callable[[], _R]) -> _R:
        """The result of `compute`, which all processes call, and which may `split` its work.

        An earlier run's result counts only if all that `compute` put in the cache is there too.
        """
        written = self.cache.get(key)[2] if self.cache.has(key) else []
        if not self._has_all([key, *written]):
            start = len(self.cache.written)
            self.cache.put(key, (*_with_skipped(compute), self.cache.written[start:]))
        value, skipped, _ = self.cache.get(key)
        add_skipped(skipped)
        return value

    def checkpoint(self, key: str, step: int, state: Any) -> None:
        """Keep the state of a long loop, if this run can be resumed."""
        if self.cache.is_lasting:
            self.cache.put(key, (step, state))

    def restore(self, key: str) -> Any:
        """The last checkpoint's state, if all processes got as far; or `None`."""
        step, state = self.cache.get(key) if self.cache.has(key) else (None, None)
        return state if len(set(self._group.all_gather(step))) == 1 else None

    def name_for(self, task: Callable[[], Any]) -> str:
        """A part of a key, for a result that depends on more than `identify` was given."""
        return digest(task()) if self.cache.is_lasting else ""

    def identify(self, task: Callable[[], Any], settings: Any = None) -> None:
        """Tie all later results to this task, so that no run on another one is given them.

        All processes must also agree on `settings`, which change no cached result.
        """
        if not self.cache.is_lasting and self._group.size == 1:
            return
        name = digest(code_digest(), task())
        if len(set(self._group.all_gather((name, settings, self.cache.is_lasting)))) > 1:
            raise CompressionError(
                "the ranks were given different models or arguments; make the same call on each, "
                "or pass distributed=False"
            )
        self.cache.descend(f"tnlayers-{name}-{self._group.rank + 1}-of-{self._group.size}")

    def _has_all(self, keys: Iterable[str]) -> bool:
        return all(self._group.all_gather(all(map(self.cache.has, keys))))


@contextlib.contextmanager
def open_executor(
    model_device: torch.device,
    device: torch.device | None,
    *,
    seed: int,
    resume: Path | None,
    distributed: bool,
    progress: bool,
) -> Iterator[Executor]:
    """Within the block, randomness is seeded and autograd is off; afterwards all is as it was."""
    group, device = ProcessGroup(distributed), device or model_device
    random = SeededRandom(seed, {model_device, device})
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(model_device.type, enabled=False),
        random.forked(),
        fast_products(),
        showing_progress(progress and not group.rank),
        contextlib.closing(Cache(resume)) as cache,
    ):
        yield Executor(group, cache, random, device)
