"""`compress_model` and `decompress`."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, TypeVar

import torch
from torch import nn

from tnlayers.compress._analysis import Patterns, Selection, check_weights, listed
from tnlayers.compress._calling import (
    Caller,
    Forward,
    Placement,
    dispatch,
    dispatch_of,
    gather,
    gathered,
)
from tnlayers.compress._edits import Changes, undoing
from tnlayers.compress._errors import (
    BudgetError,
    CompressionError,
    RejectedBatchError,
    brief,
    own_fault,
    raise_if_out_of_memory,
)
from tnlayers.compress._executor import Executor, open_executor
from tnlayers.compress._libraries import configurable_library
from tnlayers.compress._metric import UserMetric
from tnlayers.compress._modules import METHOD_NAMES, light_copy, method_named, require_module
from tnlayers.compress._pipeline import run_pipeline
from tnlayers.compress._report import set_report
from tnlayers.compress._request import Job, Request, make_request
from tnlayers.core._kernels import Device, is_count

_M = TypeVar("_M", bound=nn.Module)

STALE_OPTIMIZERS = (
    "The model was changed in place: an optimizer made before does not hold its new parameters. "
    "Make a new one."
)
_TO_SAVE_MEMORY = (
    "lower max_memory or the size of the batches; or keep the model on the CPU and pass device="
)


def compress_model(
    model: _M,
    calibration: Any = None,
    *,
    keep_params: float | None = None,
    keep_macs: float | None = None,
    keep_latency: float | None = None,
    min_agreement: float | None = None,
    metric: Callable[[_M], Any] | None = None,
    min_metric: float | None = None,
    effort: Literal["quick", "normal", "thorough"] = "normal",
    runtime: Literal["torch", "onnx", "onnx-int8"] = "torch",
    multiple_of: int | None = None,
    example_inputs: Any = None,
    forward: Forward | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
    formats: Patterns = None,
    overrides: Mapping[Any, Any] | None = None,
    stock: bool = False,
    distill_steps: int = 0,
    device: Device = None,
    max_memory: int | str | None = None,
    resume: str | os.PathLike[str] | None = None,
    distributed: bool = True,
    inplace: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> _M:
    """Replace a trained model's layers by factorized ones, with the least loss for a budget.

    >>> model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 64))
    >>> small = compress_model(model, [torch.randn(512, 64)], keep_params=0.5, progress=False)
    >>> from tnlayers import report
    >>> 0.45 <= report(small).params.kept <= 0.5
    True

    Args:
        model: any module that holds linear layers, convolutions or embeddings.
        calibration: inputs like the real ones: an iterable of tensors, `(inputs, labels)` pairs or
            keyword dicts. Labels are ignored, and only as much is read as helps. With `None`, a
            language model writes its own text, an image model gets synthetic images, and any other
            is fitted on its weights alone.
        keep_params, keep_macs, keep_latency: the fraction of the whole model that is kept. Each
            one given is met; with none, `keep_params=0.75`. Time is measured in `runtime`.
        min_agreement: in place of a budget, the smallest model is found that agrees this well with
            the dense one on held-out calibration. It takes about eight fits.
        metric: `metric(model)` gives a number of your own, where higher is better. It is called on
            copies in evaluation mode. The report has it before and after.
        min_metric: in place of a budget, the smallest model that was seen to reach this `metric`,
            in up to six fits. Under `runtime`, either floor gives the fastest.
        effort: "quick" is for choosing a budget. "thorough" also distils, for a time that it states
            at the start, and then trains the layers that stay dense too.
        runtime: where the model will be served. With "onnx" or "onnx-int8", choices cost what they
            take in ONNX Runtime, and the report has speed and agreement there, as `export` gives
            them. With "torch", time is measured on the model's device.
        multiple_of: what ranks and widths are multiples of. By default they are chosen so that the
            result quantizes wherever the dense one does: in groups of 32, or with `stock` of 256.
        example_inputs: one batch on which time is measured, by default the first of the
            calibration. Without calibration, it also gives the shapes. If it is a dict with
            `max_new_tokens`, the time is that of `generate`.
        forward: `forward(model, batch)`, for a model that is called in an unusual way.
        include, exclude: glob patterns on module names, or module types. A match covers all that
            is inside the module, and exclusion wins.
        formats: which of "skeleton", "lowrank", "cp", "tucker", "tt" and "tr" may be tried; and of
            "narrow", "heads" and "branches", which remove hidden units, attention heads and whole
            residual branches. By default, for each kind of layer those that can win on trained
            weights; the last two only with `keep_latency`, `runtime` or `stock`.
        overrides: `{pattern: (format, rank)}` forces a choice, and `{pattern: "dense"}` none.
        stock: only remove hidden units, heads and blocks, as far as the config can say so. The
            result is an ordinary transformers or timm model, and needs no tnlayers.
        distill_steps: steps of training the new layers on the dense model's outputs. The best state
            on held-out calibration is kept, which may be the one before the first step.
        device: where the forward and backward passes, the statistics and the solves run. The
            model stays where it is; one that does not fit is brought in a layer at a time.
        max_memory: bytes, or a size such as "4GB", that the statistics and any copy of the weights
            may take on the device. More statistics are gathered in several passes, and wait on the
            host or on disk. By default a quarter of the memory.
        resume: a folder that keeps finished steps, so that the same call goes on after a kill.
        distributed: share the work, if `torch.distributed` is initialised. Every rank must then
            make this call; the first one's calibration is used, and all get the same model.
        inplace: replace the layers in `model` itself, once everything has succeeded.
        seed: on a CPU, the same seed gives the same model; a GPU's kernels may sum in any order.
            The global random state is left as found.
        progress: show progress bars on standard error.

    Returns:
        A copy of `model`, of the same class; `tnlayers.report` describes it.

    Raises:
        CompressionError: and `model` is as it was. `BudgetError` is a kind of it.
    """
    return compress(**locals())[0]


def make_job(
    model: Any,
    calibration: Any,
    request: Request,
    *,
    metric: Any,
    example_inputs: Any,
    forward: Forward | None,
    include: Patterns,
    exclude: Patterns,
    formats: Patterns,
    overrides: Mapping[Any, Any] | None,
    inplace: bool,
    **others: Any,
) -> Job:
    check_arguments(model, forward)
    if metric is None and request.floor is not None and not request.has_agreement_floor:
        raise BudgetError("min_metric needs metric=, a function that scores a model")
    spread, plain = dispatch_of(model), gathered(model)
    check_weights(plain)
    if request.stock:
        configurable_library(model)
        if overrides or not all(map(method_named, listed(formats))):
            raise CompressionError(
                "stock=True factorizes nothing, and takes only 'narrow', 'heads' and 'branches'; "
                "leave out formats and overrides, or leave out stock"
            )
        formats = listed(formats) or [own for own in METHOD_NAMES if method_named(own)]
    selection = Selection(
        include, exclude, formats, overrides, request.is_timed, request.multiple_of
    )
    home = None if spread is None else Placement(spread.device)
    example, new_tokens = _without_new_tokens(example_inputs)
    scorer = None if metric is None else UserMetric(metric, spread, inplace or spread is not None)
    return Job(
        plain, calibration, example, forward, selection, request, home, inplace, new_tokens, scorer
    )


def compress(
    model: Any, calibration: Any, *, distributed: bool, progress: bool, **options: Any
) -> tuple[Any, Changes]:
    """`compress_model`, with every argument given. It also returns the changes that it made."""
    job, spread = (
        make_job(model, calibration, make_request(**options), **options),
        dispatch_of(model),
    )
    with executing(job, distributed, progress) as executor:
        result, changes, report, adopt = run_pipeline(job, executor)
    record = report.to_dict()
    if job.inplace:
        result = model if spread is None else gather(model)
        changes.in_place(result)
        adopt(result)
        record["warnings"].append(STALE_OPTIMIZERS)
    if spread is not None:
        dispatch(result, spread)
    set_report(result, record)
    return result, changes


@contextlib.contextmanager
def executing(job: Job, distributed: bool, progress: bool) -> Iterator[Executor]:
    """The executor of a job. A rejected batch or a lack of memory gets its true cause."""
    with open_executor(
        next(job.model.parameters()).device if job.home is None else job.home.device,
        job.request.device,
        seed=job.request.seed,
        resume=job.request.resume,
        distributed=distributed,
        progress=progress,
    ) as executor:
        try:
            yield executor
        except (RejectedBatchError, RuntimeError, MemoryError) as error:
            if job.metric is not None and error is job.metric.error:
                raise
            if isinstance(error, RejectedBatchError):
                _require_rejected(job.caller(light_copy(job.model)), error)
            raise_if_out_of_memory(error, _TO_SAVE_MEMORY)
            raise


def decompress(model: _M) -> _M:
    """A copy of `model` with each factorized layer turned into the equal dense one.

    The result has the original architecture and ties, so it runs and saves without tnlayers.
    """
    require_module(model)
    plain = gathered(model)
    result = undoing(plain).on_copy(plain)
    set_report(result, None)
    return result  # type: ignore[return-value]


def _without_new_tokens(example: Any) -> tuple[Any, int]:
    if not isinstance(example, Mapping) or "max_new_tokens" not in example:
        return example, 0
    count = example["max_new_tokens"]
    if not is_count(count) or count < 1:
        raise CompressionError(f"max_new_tokens must be a whole number above 0, got {count!r}")
    inputs = {key: value for key, value in example.items() if key != "max_new_tokens"}
    return inputs or None, int(count)


def _require_rejected(call: Caller, error: RejectedBatchError) -> None:
    """A batch is blamed only if the user's model rejects it too, with nothing of ours in it."""
    batch, error.batch = error.batch, None
    if batch is not None and call.accepts(batch):
        cause = error.__cause__
        what = f"the model takes its batch, but failed while it was being watched ({brief(cause)})"
        raise own_fault(what) from cause


def check_arguments(model: Any, forward: Any) -> None:
    require_module(model)
    if isinstance(model, torch.jit.ScriptModule) or hasattr(model, "_orig_mod"):
        raise CompressionError(
            "the model is compiled; compress the plain module, then compile that"
        )
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        raise CompressionError("the model is wrapped for parallel runs; compress model.module")
    if forward is not None and not callable(forward):
        raise CompressionError(f"forward must be a function of (model, batch), got {forward!r}")
