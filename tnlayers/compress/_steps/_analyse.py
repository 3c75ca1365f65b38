"""Step 1: find the layers, see how the model calls them, and list what may become of each."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from tnlayers.compress._analysis import (
    Layer,
    Structure,
    TracedModel,
    find_structure,
    has_idle,
    is_pre_norm,
    open_by_behaviour,
    trace_model,
    working_copy,
)
from tnlayers.compress._calibration import CalibrationReader, first_batches
from tnlayers.compress._calling import Caller, describe_batch, is_tokens
from tnlayers.compress._costs import Stopwatch, time_layers, timing_generation
from tnlayers.compress._distill import affordable_steps
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Executor, placement_for
from tnlayers.compress._export import Served, is_for_size
from tnlayers.compress._libraries import writes_text
from tnlayers.compress._methods import GROUP, StandIns, StockPlans, find_branches, list_offers
from tnlayers.compress._modules import light_copy
from tnlayers.compress._policy import Policy, decide_policy
from tnlayers.compress._request import Job, Request
from tnlayers.compress._search import LOSS_FOR_GROUPS, SearchSpace, Tolerances, make_search_space
from tnlayers.compress._statistics import require_memory
from tnlayers.compress._steps._identity import behaviour_of, identify_task

# A compressed model routes a little differently, and should still meet its budget.
_ROUTING_MARGIN = 0.99
_BUDGET_ROUNDS = 7  # of the last timing, if time is the budget


class Inputs(NamedTuple):
    call: Caller  # on the working copy
    reader: CalibrationReader
    leading: list[Any]  # the first batches, given or guessed; none if there is no input at all
    example: Any  # another batch to time the model on, or `None`


@dataclass(frozen=True)
class Analysed:
    inputs: Inputs
    traced: TracedModel
    structure: Structure
    policy: Policy


class Listed(NamedTuple):
    space: SearchSpace
    stopwatch: Stopwatch
    stock: StockPlans | None
    fixed: StandIns  # for the quantized layers that can take no term


def open_inputs(job: Job, executor: Executor) -> Inputs:
    call = job.caller(working_copy(job.model))
    reader = CalibrationReader(job.calibration, call)

    def first() -> tuple[list[Any], Any]:
        if job.request.has_agreement_floor and not reader.has_data:
            raise CompressionError("min_agreement is measured on real inputs; pass calibration")
        return first_batches(reader, call, job.example_inputs)

    return Inputs(call, reader, *executor.once(first))


def _policy_for(request: Request, traced: TracedModel, structure: Structure) -> Policy:
    is_language_model = traced.is_causal and traced.outputs.kind == "logits"
    mends_itself = is_language_model or is_pre_norm(traced, structure.layers)
    policy = decide_policy(
        request.effort, is_tokens(traced.sample), is_language_model, mends_itself
    )
    # A branch's loss is known only alone. Beside parts of a plan's loss, it would look cheap.
    if policy.attribution_rounds and (request.stock or find_branches(structure)):
        policy = dataclasses.replace(policy, attribution_rounds=0)
    return dataclasses.replace(policy, distill_steps=affordable_steps(traced, policy))


def analyse(job: Job, inputs: Inputs, executor: Executor) -> Analysed:
    call, _, leading, example = inputs
    executor.each(open_by_behaviour, call, leading)
    structure = find_structure(job.model, call.model, job.selection)
    placement = placement_for(call, job.request.max_memory, executor.device)
    is_timed = job.request.is_timed
    is_causal = writes_text(call.model) and call.forward is None
    traced, layers = executor.each(
        trace_model,
        job.model,
        call,
        structure.layers,
        leading[0],
        example,
        is_timed,
        placement,
        is_causal,
    )
    structure = executor.each(dataclasses.replace(structure, layers=layers).with_flows, traced)
    policy = executor.each(_policy_for, job.request, traced, structure)

    def seen() -> Any:
        return describe_batch(traced.timed_batch), behaviour_of(traced, [traced.sample], executor)

    identify_task(job, structure, executor, seen)
    return Analysed(inputs, traced, structure, policy)


def stopwatch_for(job: Job, analysed: Analysed) -> Stopwatch:
    request, traced, call = job.request, analysed.traced, analysed.inputs.call
    rounds = _BUDGET_ROUNDS if request.is_timed else analysed.policy.timing_rounds
    stopwatch = Stopwatch(traced, call, call.on(light_copy(job.model)), traced.timed_batch, rounds)
    if job.new_tokens:
        writing = timing_generation(stopwatch, traced.timed_batch, job.new_tokens)
        if writing is None:
            raise CompressionError(
                f"max_new_tokens={job.new_tokens} is for a transformers model that can generate so "
                f"many tokens from example_inputs, and this {type(job.model).__name__} cannot"
            )
        stopwatch = writing
        stopwatch.reference(stopwatch.batch)
    if request.runtime == "torch":
        return stopwatch
    served = Served(
        job.model,
        job.forward,
        traced.outputs,
        stopwatch.batch,
        int8=request.runtime == "onnx-int8",
        is_for_size=is_for_size(request.asked, has_runtime=True),
        new_tokens=job.new_tokens,
    )
    return dataclasses.replace(stopwatch, served=served)


def tolerances_for(request: Request, policy: Policy, layers: Sequence[Layer]) -> Tolerances:
    """A model of text is likely to be quantized, and one with a `runtime` is to be fast there."""
    # A recommender takes ids too, but no layer of it runs on each of them.
    is_text = policy.reads_text and any(
        own.row_count > 1 for own in layers if not own.rows.is_lookup
    )
    groups = math.inf if is_text else LOSS_FOR_GROUPS
    speed = None if request.runtime == "torch" else math.inf
    # In a model that is no wider than one group, no rank in whole groups saves anything.
    has_room = any(min(own.dense.weight.shape[:2]) > GROUP for own in layers if not own.reason)
    return Tolerances(groups if has_room and not request.multiple_of else None, speed)


def list_choices(job: Job, analysed: Analysed, executor: Executor) -> Listed:
    """A budget that is out of reach fails here."""
    request, traced = job.request, analysed.traced
    structure = analysed.structure.with_ties_joined()
    keeps = request.limits
    if "macs" in keeps and traced.surveyed:
        keeps["macs"] *= _ROUTING_MARGIN
    stopwatch = stopwatch_for(job, analysed)
    tolerances = tolerances_for(request, analysed.policy, structure.layers)
    timing = functools.partial(time_layers, stopwatch=stopwatch, once=executor.once)
    stock = StockPlans(structure, traced) if request.stock else None
    offers = list_offers(structure, None if stock is None else stock.smallest_choices)
    try:
        space = make_search_space(
            offers, keeps, job.model, tolerances, traced.macs, timing if request.is_timed else None
        )
    except CompressionError as error:
        doubts = " ".join(analysed.inputs.reader.convert.warnings)
        if has_idle(structure.layers) and doubts:
            error.args = (f"{str(error).rstrip('.')}. {doubts}",)
        raise
    require_memory(space.replaceable, request.max_memory)
    return Listed(space, stopwatch, stock, {})
