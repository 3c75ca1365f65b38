"""The steps of a compression, in their order. `docs/method.md` explains each."""

from __future__ import annotations

import functools
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._calibration import (
    Calibration,
    CalibrationReader,
    Reserve,
    complete_calibration,
    first_batches,
    read_calibration,
)
from tnlayers.compress._distill import distill, samples_per_step
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._fitting import (
    Evaluator,
    PairedPasses,
    Replacements,
    correct_gains,
    equalize_ranges,
    fit_layers,
)
from tnlayers.compress._identity import behaviour_of, task_of
from tnlayers.compress._libraries import StockWidths
from tnlayers.compress._measure import Outcome, measure_model
from tnlayers.compress._model import (
    Caller,
    Findings,
    Forward,
    Layer,
    Placement,
    Selection,
    Stage,
    Structure,
    TracedModel,
    change_in_place,
    changed_copy,
    changes_for,
    excluded_modules,
    find_chains,
    find_layers,
    for_speed,
    has_idle,
    join_ties,
    light_copy,
    open_by_behaviour,
    part_at,
    rehearse,
    select_layers,
    slice_batch,
    stage_for,
    survey,
    trace_model,
    trusted,
    with_chains,
    working_copy,
)
from tnlayers.compress._ranks import (
    Budget,
    SearchSpace,
    Trials,
    choose_ranks,
    estimate_losses,
    make_search_space,
    smallest_agreeing,
    solved_already,
    trial_evaluator,
)
from tnlayers.compress._report import Report
from tnlayers.compress._reporting import make_report
from tnlayers.compress._request import Request
from tnlayers.compress._runtime import Executor, Stopwatch, cacheable, placement_for
from tnlayers.compress._skipped import collecting_skipped
from tnlayers.compress._statistics import collect_statistics, compensates, require_memory
from tnlayers.compress._verify import verify

# Output rows to hold out, for picking a state in distillation and for holding min_agreement.
_ROWS_TO_PICK = 128
_ROWS_TO_HOLD = 1024
_log = logging.getLogger(__name__)
cacheable(Findings)


class Compressed(NamedTuple):
    model: nn.Module  # a copy of the user's, with the changes made
    apply: Callable[[Any], None]  # makes the same changes in the user's model
    report: Report


def run_pipeline(
    model: nn.Module,
    data: Any,
    example_inputs: Any,
    forward: Forward | None,
    selection: Selection,
    request: Request,
    executor: Executor,
    home: Placement | None = None,
    inplace: bool = False,
) -> Compressed:
    """A model for which there is no input is never run; `traced` is then `None` throughout.

    `home` runs a model whose weights are on several devices.
    """
    started = time.monotonic()
    with collecting_skipped() as skipped:
        # 1. Find the layers, and see how the model calls them.
        work = working_copy(model)
        call = Caller(work, forward, is_copy=True, placement=home)
        reader = CalibrationReader(data, call)
        executor.once(lambda: _require_data(request, reader))
        leading, example = executor.once(lambda: first_batches(reader, call, example_inputs))
        executor.each(open_by_behaviour, call, leading)
        layers = select_layers(work, find_layers(work, trained=True), selection)
        traced = None
        if leading:
            is_timed = "latency" in request.keeps
            placement = placement_for(call, request.max_memory, executor.device)
            traced, layers = executor.each(
                trace_model, model, call, layers, leading[0], example, is_timed, placement
            )
        settings = repr(request.asked), request.stock, request.distill_steps, request.max_memory
        executor.identify(lambda: task_of(work, layers, traced, executor), settings)

        # 2. List each layer's candidates, and keep those that pass their rehearsal. A budget out of
        # reach fails before the calibration is read, unless more layers may yet be called.
        listing = functools.partial(_list_candidates, model, call, reader, request, executor)
        finding = functools.partial(_find_structure, selection, executor)
        structure = finding(traced, layers)
        listed = None if traced and has_idle(layers) else listing(traced, structure)
        calibration, stage, checked = Calibration("weights"), None, []
        if traced is not None:
            reserve = _reserve(request, traced, executor)
            calibration = read_calibration(reader, traced, layers, reserve, executor)
            batches = [*calibration.fit, *calibration.held_out] or leading
            traced, layers = executor.each(survey, traced, layers, batches)
            if traced.surveyed:
                structure, listed = finding(traced, layers), None
            checked = _batches_to_check(traced, leading, calibration)
            stage, passed = _rehearse(model, traced, structure, checked, executor)
            if passed != structure:
                structure, listed = passed, None
        space, stock, stopwatch = listed or listing(traced, structure)
        if traced is not None:
            calibration = complete_calibration(calibration, traced, space.layers, reserve, executor)
        _require_calibration(request, calibration)
        observed = [(layer.number, layer.chain) for layer in space.replaceable]
        executor.identify(
            lambda: (
                calibration.fit,
                calibration.held_out,
                observed,
                traced and behaviour_of(traced, calibration.fit, executor),
            )
        )

        # 3. Collect the layer statistics.
        is_compensated = True
        if traced and calibration.fit:
            is_compensated = executor.each(compensates, traced, space.layers)
        statistics, warnings = collect_statistics(
            traced, calibration, space.replaceable, is_compensated, request.max_memory, executor
        )

        # 4. Estimate the loss of every candidate.
        typical_share = space.typical_share if request.min_agreement is None else 0.5
        estimates = estimate_losses(
            {} if stock else space.candidates, statistics, typical_share, executor
        )
        evaluator = trial_evaluator(traced, calibration.held_out, estimates) if traced else None
        trials = Trials(estimates, statistics, evaluator, is_compensated, executor)

        def compress_to(budgets: Sequence[Budget]) -> Outcome:
            with collecting_skipped() as own:
                return fit_to(budgets)._replace(skipped=own)

        def fit_to(budgets: Sequence[Budget]) -> Outcome:
            # 5. Choose formats and ranks, and correct the estimates by trials on the way.
            choice, notes = choose_ranks(space, budgets, trials, stopwatch, executor)

            # 6. Fit the factors, with error compensation; or else correct their gains afterwards.
            templates, passes = space.templates(choice), None
            for layer, template in templates.items():
                _log.debug("%r becomes %r", layer.name, template)
            if traced and calibration.fit and is_compensated:
                passes = PairedPasses(
                    traced,
                    calibration.fit,
                    list(templates),
                    request.max_memory,
                    executor.random.reseed,
                )
            losses = {
                layer: trials.losses.get(layer, {}).get(own, 0) for layer, own in choice.items()
            }
            solved = solved_already(choice, estimates, statistics, executor.device)
            fitted = fit_layers(templates, losses, statistics, passes, solved, executor)
            del passes  # They hold activations.
            if traced and not is_compensated:
                correct_gains(traced, calibration, fitted.replacements, executor)

            # 7. Distil, and scale the factors for a later quantizer.
            distillation, more_notes = None, list[str]()
            if traced and request.distill_steps and fitted.replacements:
                distillation, more_notes = distill(
                    traced,
                    space.layers,
                    fitted.replacements,
                    calibration,
                    request.distill_steps,
                    executor,
                )
            if traced:
                equalize_ranges(traced, calibration.fit, fitted.replacements, executor)
            return Outcome(
                fitted,
                space.curve(trials.losses, choice),
                distillation,
                [*warnings, *notes, *more_notes],
                [],
            )

        if traced and request.min_agreement is not None:
            agreement = _agreement(Evaluator(traced, calibration.all_held_out), executor)
            outcome = smallest_agreeing(space, request.min_agreement, compress_to, agreement)
        else:
            outcome = compress_to(space.budgets)

        # 8. Build the result, check it, and measure it beside the dense model. That is done on a
        # copy, so that nothing which a forward keeps stays in the result.
        replacements = outcome.fitted.replacements
        result, apply = _assemble(model, replacements, stock, inplace)
        small = Caller(light_copy(result), forward, is_copy=True, placement=home)
        if stage is not None:
            fast = for_speed(small, stage.traced.call.placement)
            verify(stage, result, fast, replacements, checked, executor)

        def measure() -> Report:
            measured = measure_model(small, space.layers, outcome, calibration, stopwatch, executor)
            seconds = time.monotonic() - started
            return make_report(
                model,
                result,
                small.device,
                space.layers,
                outcome,
                calibration,
                measured,
                request,
                seconds,
                skipped,
            )

        return Compressed(result, apply, executor.once(measure))


def _find_structure(
    selection: Selection, executor: Executor, traced: TracedModel | None, layers: list[Layer]
) -> Structure:
    if traced is None:
        return Structure(layers, {}, {})
    excluded = excluded_modules(traced.call.model, selection)
    chains = executor.each(find_chains, traced.call, traced.sample, layers, excluded)
    return Structure(layers, chains, {})


def _batches_to_check(
    model: TracedModel, leading: list[Any], calibration: Calibration
) -> list[Any]:
    """Two samples come first: they are cheap, and enough for a batch norm in training mode."""
    pair = [slice_batch(leading[0], 0, 2)] if model.is_separable else []
    return [*pair, *(calibration.as_given or leading), *calibration.held_out[:1]]


def _rehearse(
    model: nn.Module,
    traced: TracedModel,
    structure: Structure,
    batches: Sequence[Any],
    executor: Executor,
) -> tuple[Stage, Structure]:
    reseed = executor.random.reseed
    chains = [(end.name, chain) for end, chain in structure.chains.items()]
    name = executor.name_for(lambda: (chains, batches, behaviour_of(traced, batches, executor)))
    found = executor.once(
        lambda: rehearse(model, traced, structure, batches, reseed, executor.track),
        f"rehearsal-{name}",
    )
    stage = stage_for(model, traced, batches, found, reseed)
    return stage, trusted(structure, found, traced.call.model)


class _Listed(NamedTuple):
    space: SearchSpace
    stock: StockWidths | None
    stopwatch: Stopwatch | None


def _list_candidates(
    model: nn.Module,
    call: Caller,
    reader: CalibrationReader,
    request: Request,
    executor: Executor,
    traced: TracedModel | None,
    structure: Structure,
) -> _Listed:
    stopwatch = None
    if traced is not None:
        rounds = 7 if "latency" in request.keeps else 3
        stopwatch = Stopwatch(traced, call, call.on(light_copy(model)), rounds)
    layers = join_ties(with_chains(*structure))
    stock = StockWidths(model, layers) if request.stock else None
    keeps = request.keeps or {"params": 1.0}
    try:
        space = make_search_space(layers, keeps, model, stock, stopwatch, executor)
    except CompressionError as error:
        if has_idle(layers) and (doubts := " ".join(reader.convert.warnings)):
            error.args = (f"{str(error).rstrip('.')}. {doubts}",)
        raise
    require_memory(space.replaceable, request.max_memory)
    return _Listed(space, stock, stopwatch)


def _assemble(
    model: nn.Module, replacements: Replacements, stock: StockWidths | None, inplace: bool
) -> tuple[nn.Module, Callable[[Any], None]]:
    changes = changes_for(model, replacements)
    widths = {layer.name: own.rank for layer, own in replacements.items() if layer.chain}
    adopt = stock.adoption(widths) if stock is not None and widths else None

    def finished(changed: nn.Module) -> nn.Module:
        if adopt is not None:
            adopt(changed)
        return changed

    def apply(target: nn.Module) -> None:
        change_in_place(target, {part_at(target, name): new for name, new in by_name.items()})
        finished(target)

    parts = [*model.named_modules(), *model.named_parameters()]
    by_name = {name: changes[part] for name, part in parts if part in changes}
    # In place, the copy is only measured, and needs no weights of its own.
    return finished(changed_copy(model, changes, is_light=inplace)), apply


def _require_data(request: Request, reader: CalibrationReader) -> None:
    if request.min_agreement is not None and not reader.has_data:
        raise CompressionError("min_agreement is measured on real inputs; pass calibration")


def _require_calibration(request: Request, calibration: Calibration) -> None:
    if request.distill_steps and not calibration.fit:
        raise CompressionError(
            "distill_steps needs inputs to train on, and none can be made up for this model; "
            "pass calibration"
        )
    if request.min_agreement is not None and not calibration.all_held_out:
        raise CompressionError(
            "min_agreement is measured on held-out calibration, and there is too little to hold "
            "any out; give more batches"
        )


def _reserve(request: Request, model: TracedModel, executor: Executor) -> Reserve:
    rows = _ROWS_TO_PICK if request.distill_steps else 0
    if request.min_agreement is not None:
        rows = _ROWS_TO_HOLD
    samples = request.distill_steps * samples_per_step(model) * executor.workers
    return Reserve(rows, samples, None if executor.device.type == "cpu" else request.max_memory)


def _agreement(evaluator: Evaluator, executor: Executor) -> Callable[[Outcome], float]:
    def agreement(outcome: Outcome) -> float:
        replacements = outcome.fitted.replacements
        # A model in which nothing was replaced agrees, but it is no result.
        found = evaluator.agreement(replacements, executor) if replacements else None
        return 0.0 if found is None else found.value

    return agreement
