"""`compress_model` and `decompress`."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import nn

from tnlayers.compress import _no_data, _pipeline, _prepare, _report
from tnlayers.compress._batches import Caller, Forward
from tnlayers.compress._budget import parse_budgets
from tnlayers.compress._calibration import Calibration, Source
from tnlayers.compress._discover import check_weights, find_units
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._measure import measure
from tnlayers.compress._modules import (
    duplicate,
    install,
    take_flags,
    unfused_attention,
    usable_device,
)
from tnlayers.compress._progress import Progress
from tnlayers.compress._registry import restore
from tnlayers.compress._run import Run
from tnlayers.compress._select import select
from tnlayers.core._checks import Device, is_count
from tnlayers.nn import FactorizedLayer

_M = TypeVar("_M", bound=nn.Module)
_Patterns = str | type | Iterable[str | type] | None


def compress_model(
    model: _M,
    calibration: Any = None,
    *,
    keep_params: float | None = None,
    keep_macs: float | None = None,
    example_inputs: Any = None,
    forward: Forward | None = None,
    include: _Patterns = None,
    exclude: _Patterns = None,
    formats: _Patterns = None,
    overrides: Mapping[Any, Any] | None = None,
    device: Device = None,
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
        keep_params, keep_macs: the fraction of the whole model that is kept. Each one given is
            met; with neither, `keep_params=0.75`.
        example_inputs: one batch, for its shapes, when there is no calibration.
        forward: `forward(model, batch)`, for a model that is called in an unusual way.
        include, exclude: glob patterns on module names, or module types. A match covers all that
            is inside the module, and exclusion wins.
        formats: which of "lowrank", "cp", "tucker", "tt" and "tr" may be tried. By default, for
            each kind of layer those that can win on trained weights.
        overrides: `{pattern: (format, rank)}` forces a choice, and `{pattern: "dense"}` none.
        device: where statistics and solves run. The model runs, and stays, where it is.
        inplace: replace the layers in `model` itself, once everything has succeeded.
        seed: the same seed gives the same model. The global random state is left as found.
        progress: show progress bars on standard error.

    Returns:
        A copy of `model`, of the same class; `tnlayers.report` describes it.

    Raises:
        CompressionError: and `model` is as it was. `BudgetError` is a kind of it.
    """
    started = time.monotonic()
    keeps = parse_budgets(keep_params, keep_macs)
    _check_arguments(model, forward, seed)
    solver = usable_device(device)
    check_weights(model)

    with _isolated(model, seed), Progress(progress).shown() as bars:
        work = duplicate(model).eval().requires_grad_(False)
        units = find_units(work)
        for unit in units:
            if isinstance(unit.module, nn.EmbeddingBag):
                unit.leave("EmbeddingBag is not supported; use TTEmbeddingBag.from_dense")
        _pipeline.require_candidates(units)
        select(work, units, include, exclude, formats, overrides)
        call, generator = Caller(work, forward), torch.Generator().manual_seed(seed)
        run = Run(call, Calibration("weights"), None, solver, generator, bars)
        with unfused_attention():
            source = None if calibration is None else Source(calibration, call)
            if source is not None:
                first = source.first
            elif example_inputs is not None:
                first = call.prepare(example_inputs, "example_inputs")
            else:
                first = _no_data.guess_input(call)
            if first is not None:
                units = _prepare.probe(run, units, first)
            plan = _pipeline.make_plan(run, units, keeps)
            _prepare.calibrate(run, units, source, seed)
            fitted = _pipeline.execute(run, plan)

        originals = {unit: model.get_submodule(unit.name) for unit in fitted}
        for unit, original in originals.items():
            take_flags(fitted[unit].layer, original)
        result = duplicate(model, {originals[unit]: fitted[unit].layer for unit in fitted})
        install(result, {})
        with _evaluating(result):
            record = measure(run, Caller(result, forward), units, fitted, keeps, started).to_dict()

    if inplace:
        try:
            install(model, {name: fitted[unit].layer for unit in fitted for name in unit.names})
        except BaseException:
            install(model, {name: originals[unit] for unit in fitted for name in unit.names})
            raise
        result = model
    setattr(result, _report.ATTRIBUTE, record)
    return result  # type: ignore[return-value]


def decompress(model: _M) -> _M:
    """A copy of `model` with each factorized layer turned into the equal dense one.

    The result has the original architecture, so it runs and saves without tnlayers.
    """
    _require_module(model)
    dense = {m: restore(m) for m in model.modules() if isinstance(m, FactorizedLayer)}
    result = duplicate(model, dense)
    vars(result).pop(_report.ATTRIBUTE, None)
    return result  # type: ignore[return-value]


def _require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise CompressionError(f"model must be a torch.nn.Module, got {type(model).__name__}")


def _check_arguments(model: Any, forward: Any, seed: Any) -> None:
    _require_module(model)
    if isinstance(model, torch.jit.ScriptModule) or hasattr(model, "_orig_mod"):
        raise CompressionError(
            "the model is compiled; compress the plain module, then compile that"
        )
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        raise CompressionError("the model is wrapped for parallel runs; compress model.module")
    if forward is not None and not callable(forward):
        raise CompressionError(f"forward must be a function of (model, batch), got {forward!r}")
    if not is_count(seed) or not 0 <= seed < 2**63:
        raise CompressionError(f"seed must be a whole number from 0 to 2**63 - 1, got {seed!r}")


@contextlib.contextmanager
def _isolated(model: nn.Module, seed: int) -> Iterator[None]:
    """Seeded randomness and plain autograd settings, with the caller's put back afterwards."""
    home = next(model.parameters()).device
    others = [] if home.type == "cpu" else [home]
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(home.type, enabled=False),
        torch.random.fork_rng(others, device_type=home.type if others else "cuda"),
    ):
        torch.default_generator.manual_seed(seed)
        for device in others:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


@contextlib.contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    yield
    for module, training in modes:
        module.training = training
