"""`compress_model` and `decompress`."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers._version import __version__
from tnlayers.compress import _no_data, _pipeline, _prepare, _replace, _report
from tnlayers.compress._batches import Caller, Forward, describe
from tnlayers.compress._calibration import Source
from tnlayers.compress._discover import Unit, check_weights
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._fit import Fitted
from tnlayers.compress._measure import measure
from tnlayers.compress._modules import (
    aliases,
    attention_fast_path,
    duplicate,
    install,
    named_tensors,
)
from tnlayers.compress._plan import make_plan, require_candidates
from tnlayers.compress._progress import Progress
from tnlayers.compress._request import Request, make_request
from tnlayers.compress._run import Run, seed_globally
from tnlayers.compress._select import select
from tnlayers.compress._store import Store, digest
from tnlayers.compress._team import Team
from tnlayers.compress._ties import join_ties
from tnlayers.core._kernels import Device

_M = TypeVar("_M", bound=nn.Module)
_Patterns = str | type | Iterable[str | type] | None

STALE_OPTIMIZERS = (
    "The model was changed in place: an optimizer made before does not hold its new parameters. "
    "Make a new one."
)


def compress_model(
    model: _M,
    calibration: Any = None,
    *,
    keep_params: float | None = None,
    keep_macs: float | None = None,
    keep_latency: float | None = None,
    min_agreement: float | None = None,
    example_inputs: Any = None,
    forward: Forward | None = None,
    include: _Patterns = None,
    exclude: _Patterns = None,
    formats: _Patterns = None,
    overrides: Mapping[Any, Any] | None = None,
    distill_steps: int = 0,
    device: Device = None,
    max_memory: int | str | None = None,
    resume: str | os.PathLike[str] | None = None,
    distributed: bool = True,
    inplace: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> _M:
    """Replace a trained model's layers by factorized ones, with the least damage for a budget.

    >>> model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 64))
    >>> small = compress_model(model, [torch.randn(512, 64)], keep_params=0.5, progress=False)
    >>> 0.45 <= _report.report(small).params.kept <= 0.5
    True

    Args:
        model: any module that holds linear layers, convolutions or embeddings.
        calibration: inputs like the real ones: an iterable of tensors, `(inputs, labels)` pairs or
            keyword dicts. Labels are ignored, and only as much is read as helps. With `None`, a
            language model writes its own text, an image model gets synthetic images, and any other
            is fitted on its weights alone.
        keep_params, keep_macs, keep_latency: the fraction of the whole model that is kept. Each
            one given is met; with none, `keep_params=0.75`. Time is measured where the model is.
        min_agreement: in place of a budget, the smallest model is found that agrees this well with
            the dense one on held-out calibration. It takes about six fits.
        example_inputs: one batch on which time is measured, by default the first of the
            calibration. Without calibration, it also gives the shapes.
        forward: `forward(model, batch)`, for a model that is called in an unusual way.
        include, exclude: glob patterns on module names, or module types. A match covers all that
            is inside the module, and exclusion wins.
        formats: which of "lowrank", "cp", "tucker", "tt" and "tr" may be tried. By default, for
            each kind of layer those that can win on trained weights.
        overrides: `{pattern: (format, rank)}` forces a choice, and `{pattern: "dense"}` none.
        distill_steps: steps of training the new layers on the dense model's outputs. The best state
            on held-out calibration is kept, which may be the one before the first step.
        device: where statistics and solves run, a few layers at a time. The model runs, and stays,
            where it is.
        max_memory: bytes, or a size such as "4GB", allowed for statistics. More of them are
            gathered in several passes, and wait on disk. By default a quarter of the memory.
        resume: a folder that keeps finished steps, so that the same call goes on after a kill.
        distributed: share the work, if `torch.distributed` is initialised. Every rank must then
            make this call; the first one's calibration is used, and all get the same model.
        inplace: replace the layers in `model` itself, once everything has succeeded.
        seed: the same seed gives the same model. The global random state is left as found.
        progress: show progress bars on standard error.

    Returns:
        A copy of `model`, of the same class; `tnlayers.report` describes it.

    Raises:
        CompressionError: and `model` is as it was. `BudgetError` is a kind of it.
    """
    started = time.monotonic()
    request = make_request(
        keep_params=keep_params,
        keep_macs=keep_macs,
        keep_latency=keep_latency,
        min_agreement=min_agreement,
        distill_steps=distill_steps,
        device=device,
        max_memory=max_memory,
        resume=resume,
        seed=seed,
    )
    _check_arguments(model, forward)
    check_weights(model)
    team = Team(distributed)

    with (
        _isolated(model, request),
        Progress(progress and not team.rank).shown() as bars,
        contextlib.closing(Store(request.resume)) as store,
    ):
        work, units = _replace.working_copy(model)
        require_candidates(units)
        select(work, units, include, exclude, formats, overrides)
        reference = Caller(_replace.light_copy(model), forward)
        run = Run(request, Caller(work, forward), reference, team, store, bars)
        with attention_fast_path(False):
            units, fitted = _fit_layers(run, units, calibration, example_inputs)
        changes = _replace.changes_for(model, fitted.layers)
        result = duplicate(model, changes)
        install(result, {})
        with _evaluating(result):
            small = Caller(result, forward)
            record = team.lead(lambda: measure(run, small, units, fitted, started).to_dict())

    if inplace:
        places = {name: old for old, names in aliases(model).items() for name in names}
        places = {name: old for name, old in places.items() if old in changes}
        try:
            install(model, {name: changes[old] for name, old in places.items()})
        except BaseException:
            install(model, places)
            raise
        result = model
        record["warnings"].append(STALE_OPTIMIZERS)
    setattr(result, _report.ATTRIBUTE, record)
    return result  # type: ignore[return-value]


def _fit_layers(
    run: Run, units: list[Unit], calibration: Any, example_inputs: Any
) -> tuple[list[Unit], Fitted]:
    """The units in execution order, and their new layers."""
    request, source = run.request, None

    def first_batches() -> tuple[Any, Any]:
        nonlocal source
        if calibration is None and request.min_agreement is not None:
            raise CompressionError("min_agreement is measured on real inputs; pass calibration")
        source = None if calibration is None else Source(calibration, run.call)
        given = (
            None if example_inputs is None else run.call.prepare(example_inputs, "example_inputs")
        )
        if source is not None:
            return source.first, given
        return _no_data.guess_input(run.call) if given is None else given, None

    first, example = run.team.lead(first_batches)
    if first is not None:
        units = run.team.together(lambda: _prepare.probe(run, units, first, example))
    run.units = units
    join_ties(units)
    if run.store.is_lasting or run.team.size > 1:
        _identify(run)
    plan = make_plan(run, units)
    _prepare.calibrate(run, units, source)
    if run.store.is_lasting:
        run.store.narrow(digest(run.calibration.fit, run.calibration.held_out))
    fitted = _pipeline.execute(run, plan)
    for unit in plan.units:
        if unit not in fitted.layers:
            unit.leave("cheaper to save elsewhere")
    return units, fitted


def _identify(run: Run) -> None:
    """Name the task, so that neither another process nor an earlier run is on a different one."""
    model, request = run.call.model, run.request
    choices = [
        (u.names, u.reason, [f.name for f in u.formats], repr(u.forced), u.calls) for u in run.units
    ]
    timed = run.probe and describe(run.probe.timed)
    task = digest(__version__, named_tensors(model), choices, request.asked, request.seed, timed)
    call = task, request.distill_steps, request.max_memory, bool(request.resume)
    if len(set(run.team.gather(call))) > 1:
        raise CompressionError(
            "the ranks were given different models or arguments; make the same call on each, or "
            "pass distributed=False"
        )
    outputs = (
        run.probe and run.outputs and run.outputs.rows(run.call(run.probe.traced), run.probe.traced)
    )
    # Code cannot be compared, so the size of what it computes stands for it.
    sizes = [f"{float(matrix.nan_to_num(0, 0, 0).norm()):.3g}" for matrix in outputs or ()]
    run.store.narrow(f"tnlayers-{digest(task, sizes)}-{run.team.rank + 1}-of-{run.team.size}")


def decompress(model: _M) -> _M:
    """A copy of `model` with each factorized layer turned into the equal dense one.

    The result has the original architecture and ties, so it runs and saves without tnlayers.
    """
    _require_module(model)
    result = duplicate(model, _replace.restored(_replace.own_modules(model)))
    install(result, {})
    vars(result).pop(_report.ATTRIBUTE, None)
    return result  # type: ignore[return-value]


def _require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise CompressionError(f"model must be a torch.nn.Module, got {type(model).__name__}")


def _check_arguments(model: Any, forward: Any) -> None:
    _require_module(model)
    if isinstance(model, torch.jit.ScriptModule) or hasattr(model, "_orig_mod"):
        raise CompressionError(
            "the model is compiled; compress the plain module, then compile that"
        )
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        raise CompressionError("the model is wrapped for parallel runs; compress model.module")
    if forward is not None and not callable(forward):
        raise CompressionError(f"forward must be a function of (model, batch), got {forward!r}")


@contextlib.contextmanager
def _isolated(model: nn.Module, request: Request) -> Iterator[None]:
    """Seeded randomness and plain autograd settings, with the caller's put back afterwards."""
    home = next(model.parameters()).device
    others = [device for device in {home, request.device or home} if device.type != "cpu"]
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(home.type, enabled=False),
        torch.random.fork_rng(others, device_type=others[0].type if others else "cuda"),
    ):
        seed_globally(request.seed, others)
        yield


@contextlib.contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    yield
    for module, training in modes:
        module.training = training
