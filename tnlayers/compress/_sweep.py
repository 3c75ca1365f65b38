"""`sweep`: several budgets from one set of statistics."""

from __future__ import annotations

import dataclasses
import inspect
import numbers
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

from rich.console import Group
from torch import nn

from tnlayers.compress._api import compress_model, executing, make_job
from tnlayers.compress._calling import Dispatch, dispatch, dispatch_of
from tnlayers.compress._errors import BudgetError, CompressionError
from tnlayers.compress._modules import Shelved
from tnlayers.compress._pipeline import run_sweep
from tnlayers.compress._report import Report, SweepView, as_text, set_report
from tnlayers.compress._request import make_request
from tnlayers.compress._search import NOUNS, parse_budgets
from tnlayers.compress._steps import Compressed

_M = TypeVar("_M", bound=nn.Module)

_DEFAULT_KEEPS = 0.8, 0.65, 0.5, 0.35, 0.2
_MOST_BUDGETS = 256
_NOT_OPTIONS = "model", "calibration", "min_agreement", "min_metric", "inplace"


class Sweep(Generic[_M]):
    """The result of `sweep`. Print it, show it in a notebook, or call `plot()`.

    The models wait in a temporary folder, for as long as this object lives.

    Attributes:
        budgets: the shares that were asked for, in their order.
        reports: the `Report` of each; `None` for one that was out of reach.
    """

    def __init__(
        self,
        argument: str,
        budgets: Sequence[float],
        results: Sequence[tuple[Report, Shelved] | BudgetError],
        spread: Dispatch | None,
    ) -> None:
        self.budgets, self._results, self._spread = list(budgets), results, spread
        self.reports = [None if isinstance(own, BudgetError) else own[0] for own in results]
        failures = [str(own) for own in results if isinstance(own, BudgetError)]
        self._view = SweepView(argument, self.budgets, self.reports, failures)

    def __len__(self) -> int:
        return len(self.budgets)

    def model(self, k: int | float) -> _M:
        """A new copy of one result. An integer is its place in `budgets`; a float, its budget."""
        if isinstance(k, numbers.Integral) and -len(self) <= k < len(self):
            result = self._results[int(k)]
        elif isinstance(k, numbers.Real) and float(k) in self.budgets:
            result = self._results[self.budgets.index(float(k))]
        else:
            raise CompressionError(
                f"give a place from 0 to {len(self) - 1}, or one of the budgets {self.budgets}; "
                f"got {k!r}"
            )
        if isinstance(result, BudgetError):
            raise BudgetError(str(result))
        model = result[1].model()
        if self._spread is not None:
            dispatch(model, self._spread)
        set_report(model, result[0].to_dict())
        return model  # type: ignore[return-value]

    def to_dict(self) -> dict[str, Any]:
        """The table as plain data, with the dense model in the first of its `rows`."""
        return self._view.to_dict()

    def plot(self) -> Any:
        """A matplotlib figure of the measured quality against the size, and against the time."""
        return self._view.figure()

    def __rich__(self) -> Group:
        return self._view.terminal()

    def __repr__(self) -> str:
        return as_text(self)


def parse_sweep(keep_params: Any, keep_macs: Any, keep_latency: Any) -> tuple[str, list[float]]:
    """The resource, and the shares of it."""
    lists = zip(NOUNS, (keep_params, keep_macs, keep_latency), strict=True)
    given = {resource: own for resource, own in lists if own is not None}
    if len(given) > 1:
        names = " and ".join(f"keep_{resource}" for resource in given)
        raise BudgetError(f"a sweep takes budgets of one kind; got {names}")
    resource, listed = next(iter(given.items()), ("params", _DEFAULT_KEEPS))
    listed = listed.tolist() if hasattr(listed, "tolist") else listed
    keeps = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else []
    if not 0 < len(keeps) <= _MOST_BUDGETS or None in keeps:
        raise BudgetError(
            f"keep_{resource} must list from 1 to {_MOST_BUDGETS} budgets, such as [0.5, 0.25]; "
            f"got {f'{len(keeps)} of them' if len(keeps) > _MOST_BUDGETS else repr(listed)}"
        )
    columns = ([keep if own == resource else None for own in NOUNS] for keep in keeps)
    return resource, [parse_budgets(*own)[resource] for own in columns]


def sweep(
    model: _M,
    calibration: Any = None,
    *,
    keep_params: Iterable[float] | None = None,
    keep_macs: Iterable[float] | None = None,
    keep_latency: Iterable[float] | None = None,
    metric: Callable[[_M], Any] | None = None,
    **options: Any,
) -> Sweep[_M]:
    """Compress a model to several budgets, and measure each result beside the dense model.

    The calibration is read once, and all budgets share its statistics.

    >>> import torch
    >>> model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 64))
    >>> found = sweep(model, [torch.randn(512, 64)], keep_params=[0.5, 0.25], progress=False)
    >>> sum(p.numel() for p in found.model(1).parameters()) <= 0.25 * 33_088
    True

    Args:
        keep_params, keep_macs, keep_latency: the budgets, all of one kind. By default, five shares
            of the parameters from 0.8 to 0.2. One out of reach gets a warning, and no model.
        metric: `metric(model)` gives a number of your own, for the table and the picture.
        options: any other argument of `compress_model`, but for `inplace` and the floors.

    Raises:
        CompressionError: and `model` is as it was. It is a `BudgetError` if no budget can be met.
    """
    resource, keeps = parse_sweep(keep_params, keep_macs, keep_latency)
    parameters = inspect.signature(compress_model).parameters
    for name in sorted(options.keys() - (parameters.keys() - _NOT_OPTIONS)):
        raise TypeError(f"sweep() got an unexpected keyword argument {name!r}")
    arguments = {name: own.default for name, own in parameters.items()} | options
    arguments |= {"model": model, "calibration": calibration, "metric": metric}
    request = make_request(**arguments | {f"keep_{resource}": max(keeps)})
    job = make_job(request=dataclasses.replace(request, fits=len(keeps)), **arguments)
    folder = Path(tempfile.mkdtemp(prefix="tnlayers-sweep-"))

    def shelve(result: Compressed) -> tuple[Report, Shelved]:
        return result.report, Shelved(result.model, folder / uuid.uuid4().hex)

    try:
        with executing(job, arguments["distributed"], arguments["progress"]) as executor:
            results = run_sweep(job, keeps, lambda own: executor.each(shelve, own), executor)
        errors = [own for own in results if isinstance(own, BudgetError)]
        if len(errors) == len(results):
            raise errors[keeps.index(max(keeps))]
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    found = Sweep[_M](f"keep_{resource}", keeps, results, dispatch_of(model))
    weakref.finalize(found, shutil.rmtree, folder, ignore_errors=True)
    return found
