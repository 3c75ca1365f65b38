"""A correction's terms: pair the layers with their quantized weights, list ranks, and choose."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping

from tnlayers.compress._adapter import HEADER_BYTES, bytes_of
from tnlayers.compress._analysis import Layer
from tnlayers.compress._costs import LayerTimes, term_time
from tnlayers.compress._errors import BudgetError, CompressionError
from tnlayers.compress._executor import Executor, digest
from tnlayers.compress._methods import Choice, Corrected, StandIns, term_choices
from tnlayers.compress._policy import for_correction
from tnlayers.compress._quantized import Quantized, Rounded, is_whole, require_original
from tnlayers.compress._request import Allowance, Job
from tnlayers.compress._search import Budget, SearchSpace, Tolerances
from tnlayers.compress._statistics import require_memory
from tnlayers.compress._steps._analyse import Analysed, Listed, stopwatch_for
from tnlayers.compress._steps._search import Chosen, Search

_RANKS = (1, 2, 4, 8, 16, 24, 32, 48, *range(64, 256, 32), *range(256, 513, 64))
_SPREAD = 16  # No layer takes more than so many times the rank that all of them could have.
# vLLM pads every term to the largest rank, and by default takes none above this.
_USUAL_RANK, _LOSS_FOR_USUAL_RANKS = 16, 1.03


@dataclasses.dataclass(frozen=True)
class Paired:
    quantized: Quantized
    allowance: Allowance
    rounded: Mapping[str, Rounded]  # of the layers that are quantized, by name
    time: int  # of a token, in the unit of `term_time`
    source: str  # names the quantized weights, if the run can be resumed
    warnings: list[str]

    def time_limit(self, share: float) -> Budget:
        """A term's `macs` hold its `term_time`."""
        return Budget("macs", share, max(self.time, 1), 0)


def _obstacle(layer: Layer, rounded: Rounded | None, job: Job) -> str | None:
    if rounded is None:
        return "it is not quantized"
    if layer.rows.groups > 1:
        return "it is a grouped convolution"
    if min(layer.rows.features, layer.rows.width) < 2:
        return "it has one input or output"
    return rounded.obstacle if is_whole(layer, job.model) else "it does more than its product"


def pair(
    job: Job, analysed: Analysed, quantized: Quantized, allowance: Allowance, executor: Executor
) -> tuple[Analysed, Paired]:
    """Each layer that can take no term gets a reason. A wrong dense model fails here."""
    structure = analysed.structure
    watched = [own for own in structure.layers if own.is_watchable]
    every = quantized.rounded(job.model, watched, executor.cache)
    rounded, warnings = require_original(quantized, every, analysed.traced, watched)

    def judged(layer: Layer) -> Layer:
        why = _obstacle(layer, rounded.get(layer.name), job)
        # An adapter has no biases, so none takes up the mean of an error.
        return layer.left_dense(why) if why else layer.with_use(shares_bias=True)

    layers = list(map(judged, structure.layers))
    read = (own for own in watched if own.name in every and not own.rows.is_lookup)
    time = sum(every[own.name].bytes for own in read)
    source = executor.name_for(lambda: [digest(own.weight()) for own in rounded.values()])
    analysed = dataclasses.replace(
        analysed,
        structure=dataclasses.replace(structure, layers=layers),
        policy=for_correction(analysed.policy),
    )
    return analysed, Paired(quantized, allowance, rounded, time, source, warnings)


def _budgets(paired: Paired, layers: list[Layer]) -> list[Budget]:
    (share, time), whole = paired.allowance, paired.quantized.bytes
    budgets = [Budget("bytes", share, whole, HEADER_BYTES)]
    least = min(bytes_of(own.label, own.rows.features + own.rows.width) for own in layers)
    if least > budgets[0].room:
        raise BudgetError(
            f"extra_bytes={share:g} is {int(share * whole):,} bytes, and the smallest adapter "
            f"takes {least + HEADER_BYTES:,}. The lowest value that has room for a term is "
            f"{math.ceil((least + HEADER_BYTES) / whole * 1e5) / 1e5:g}."
        )
    if time is None:
        return budgets
    budgets.append(paired.time_limit(time))
    if (least := min(term_time(own, 1) for own in layers)) > budgets[1].room:
        raise BudgetError(
            f"extra_time={time:g} is out of reach: the quickest term alone adds "
            f"{least / budgets[1].total:.3g} of a token's time"
        )
    return budgets


def list_terms(paired: Paired, job: Job, analysed: Analysed, executor: Executor) -> Listed:
    """A budget that has room for no term fails here."""
    layers = analysed.structure.layers
    quantized = [own for own in layers if own.name in paired.rounded]
    if not (free := [own for own in quantized if own.reason is None]):
        raise CompressionError(
            f"no quantized layer can take a term; {quantized[0].label!r}, for one, cannot since "
            f"{quantized[0].reason}"
        )
    budgets = _budgets(paired, free)
    even = budgets[0].room / sum(2 * (own.rows.features + own.rows.width) for own in free)
    most = max(2 ** math.ceil(math.log2(_SPREAD * even)), _USUAL_RANK)

    def choices(layer: Layer) -> list[Choice]:
        side = min(layer.rows.features, layer.rows.width)
        ranks = [rank for rank in _RANKS if rank <= min(side, most)]
        time = functools.partial(term_time, layer)
        found = term_choices(layer, paired.rounded[layer.name], ranks, paired.source, time)
        is_for_peft = paired.quantized.architecture is None
        return [
            dataclasses.replace(own, is_slow=is_for_peft and own.level > _USUAL_RANK)
            for own in found
        ]

    offered = {layer: choices(layer) for layer in free}
    none = {layer: own[0] for layer, own in offered.items()}
    tolerances = Tolerances(None, _LOSS_FOR_USUAL_RANKS)
    space = SearchSpace(layers, offered, none, {}, budgets, LayerTimes(), tolerances)
    require_memory(space.replaceable, job.request.max_memory)
    rest = (own for own in quantized if own not in offered and own.is_watchable)
    fixed: StandIns = {own: Corrected(own, paired.rounded[own.name]) for own in rest}
    return Listed(space, stopwatch_for(job, analysed), None, fixed)


def choose_terms(search: Search, budgets: list[Budget], paired: Paired) -> Chosen:
    """For llama.cpp, terms that take time and gain next to nothing are left out in any case."""
    if paired.quantized.architecture is not None and paired.allowance.time is None:
        budgets = [*budgets, search.limit_worth_keeping(paired.time_limit(1.0))]
    return search.within(budgets)
