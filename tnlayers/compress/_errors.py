"""The errors that compression, saving and loading raise."""

import re
from typing import Any

import torch


class CompressionError(ValueError):
    """A model could not be compressed, saved or loaded. The caller's model is as it was."""


class BudgetError(CompressionError):
    """A budget is out of range, or out of reach for this model."""


class LimitError(CompressionError):
    """A saved model describes something beyond the limits that loading states."""


class WrongModelError(CompressionError):
    """The model is not the one that was saved."""


class OwnClassError(CompressionError):
    """A saved model is of a class that only its user can build."""


class RejectedBatchError(CompressionError):
    """The model raised on a batch. Its cause is the model's own error."""

    batch: Any = None


class GenerationError(CompressionError):
    """The model's own `generate` raised."""


class NoGradientError(CompressionError):
    """The model runs, but autograd cannot follow it."""


def own_fault(what: str) -> CompressionError:
    return CompressionError(
        f"{what}. That is a fault of tnlayers, and not of your input; please report it. Leaving "
        "out the layers concerned with exclude= may avoid it"
    )


def brief(error: BaseException | None) -> str:
    """Another library's error, on one line."""
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text[:300]}{'...' if len(text) > 300 else ''}"


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's allocator, MPS and cuBLAS each raise a plain `RuntimeError`."""
    said = re.search(r"out of memory|can't allocate memory|ALLOC_FAILED", str(error))
    is_typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_typed or (isinstance(error, RuntimeError) and bool(said))


def raise_if_out_of_memory(error: BaseException, advice: str | None = None) -> None:
    """For a handler of other faults, which must not take this one for them."""
    if not is_out_of_memory(error):
        return
    if advice is None:
        raise error
    kind = MemoryError if isinstance(error, MemoryError) else torch.OutOfMemoryError
    raise kind(f"tnlayers ran out of memory; {advice} ({brief(error)})") from error
