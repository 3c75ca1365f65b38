"""`correct`, and the `Correction` that it returns."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Literal, TypeVar

from torch import nn

from tnlayers.compress._adapter import attach, check_adapter_path, is_gguf, write_gguf, write_peft
from tnlayers.compress._analysis import Patterns, Selection, check_weights
from tnlayers.compress._api import check_arguments, executing
from tnlayers.compress._calling import Forward, Placement, dispatch_of, gathered
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._modules import require_module
from tnlayers.compress._pipeline import run_correction
from tnlayers.compress._quantized import Quantized, open_quantized
from tnlayers.compress._report import CorrectionReport
from tnlayers.compress._request import Job, correction_request
from tnlayers.compress._steps import Corrections
from tnlayers.core._kernels import Device

_M = TypeVar("_M", bound=nn.Module)


class Correction:
    """Low-rank terms for one quantized model, as `correct` returns them. It is a LoRA adapter.

    Attributes:
        report: a `CorrectionReport`.
    """

    def __init__(self, found: Corrections, architecture: str | None, modules: list[str]) -> None:
        self._terms, self._architecture, self._modules = found.terms, architecture, modules
        self.report: CorrectionReport = found.report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an adapter that needs no tnlayers, in float16.

        A `path` that ends in `.gguf` gets a file for llama.cpp's `--lora`; the correction must be
        that of a GGUF file. Any other gets a folder for peft's `PeftModel.from_pretrained`.
        """
        if not isinstance(path, str | os.PathLike):
            raise CompressionError(f"path must be that of a .gguf file or a folder, got {path!r}")
        path = Path(path).expanduser()
        check_adapter_path(path, self._architecture is not None)
        if self._architecture is not None and is_gguf(path):
            write_gguf(self._terms, self._architecture, path)
        else:
            task = "CAUSAL_LM" if self.report.policy["is_language_model"] else None
            write_peft(self._terms, self._modules, task, path)

    def apply(self, model: _M) -> _M:
        """Attach the terms to the quantized model, in place, and return that.

        Each corrected layer keeps its class, and gets a frozen child named `correction`. It warns
        if the model's weights are not those that were corrected.
        """
        require_module(model)
        attach(self._terms, model)
        return model

    def __repr__(self) -> str:
        added = self.report.bytes.after - self.report.bytes.before
        return f"Correction(of {self.report.model}, {len(self._terms)} terms, {added:,} bytes)"


def correct(
    quantized: nn.Module | str | os.PathLike[str],
    dense: nn.Module,
    calibration: Any = None,
    *,
    extra_bytes: float = 0.03,
    extra_time: float | None = None,
    effort: Literal["quick", "normal", "thorough"] = "normal",
    example_inputs: Any = None,
    forward: Forward | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
    device: Device = None,
    max_memory: int | str | None = None,
    resume: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Correction:
    """Fit a small low-rank adapter that undoes much of what quantization has cost a model.

    >>> import copy, torch
    >>> dense = nn.Sequential(nn.Linear(256, 256), nn.GELU(), nn.Linear(256, 256))
    >>> rounded = copy.deepcopy(dense)
    >>> for layer in rounded[::2]:
    ...     layer.weight.data = (layer.weight.data * 128).round() / 128
    >>> inputs = torch.randn(4096, 8) @ torch.randn(8, 256)
    >>> correction = correct(rounded, dense, [inputs], extra_bytes=0.05, progress=False)
    >>> correction.report.held_out.divergence.kept < 0.5
    True

    Args:
        quantized: the path of a GGUF file, or of any of its shards; or a torch model whose weights
            any quantizer has rounded. It is not changed.
        dense: the model that was quantized. Another one, even a near fine-tune, is refused.
        calibration: as for `compress_model`. With `None`, a language model writes its own text.
        extra_bytes: the most that the saved adapter takes, as a share of the quantized model.
        extra_time: the most that it adds to the time of a generated token, as a share of that. It
            is estimated for llama.cpp on a CPU, and needs a GGUF file.
        effort: "quick" is for choosing a budget. "thorough" also trains the terms together.
        example_inputs: without calibration, one batch that shows the shapes.
        include, exclude: which layers may get a term, by the dense model's names or types.
        forward, device, max_memory, seed, progress: as for `compress_model`.
        resume: a folder that keeps finished steps. The dense model's statistics in it also serve
            other budgets, and other quantizations of the same layers.

    Raises:
        CompressionError: and both models are as they were. `BudgetError` is a kind of it.
    """
    arguments = dict(locals())
    correction_request(**arguments)  # All that needs no file is checked first.
    return correct_opened(open_quantized(arguments.pop("quantized")), **arguments)


def correct_opened(
    quantized: Quantized,
    dense: Any,
    calibration: Any,
    *,
    example_inputs: Any = None,
    forward: Forward | None = None,
    include: Patterns,
    exclude: Patterns,
    progress: bool,
    **settings: Any,
) -> Correction:
    request, allowance = correction_request(**settings)
    if allowance.time is not None and quantized.architecture is None:
        raise CompressionError("extra_time is estimated for llama.cpp, and needs a GGUF file")
    if not isinstance(dense, nn.Module):
        raise CompressionError(
            f"dense must be the torch.nn.Module that was quantized, got {type(dense).__name__}; "
            "load it first, for example with from_pretrained"
        )
    check_arguments(dense, forward)
    spread, plain = dispatch_of(dense), gathered(dense)
    check_weights(plain)
    home = None if spread is None else Placement(spread.device)
    selection = Selection(include, exclude, ["lowrank"])
    job = Job(plain, calibration, example_inputs, forward, selection, request, home, False)
    with executing(job, distributed=False, progress=progress) as executor:
        found = run_correction(job, quantized, allowance, executor)
    modules = [name for name, _ in dense.named_modules(remove_duplicate=False)]
    return Correction(found, quantized.architecture, modules)
