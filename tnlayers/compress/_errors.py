"""The errors that compression, saving and loading raise."""


class CompressionError(ValueError):
    """A model could not be compressed, saved or loaded. The caller's model is as it was."""


class BudgetError(CompressionError):
    """A budget is out of range, or out of reach for this model."""


def brief(error: BaseException) -> str:
    """Another library's error, on one line."""
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text[:300]}{'…' if len(text) > 300 else ''}"
