"""Smaller, faster PyTorch networks through low-rank tensor formats."""

from tnlayers import core
from tnlayers._version import __version__
from tnlayers.compress import (
    BudgetError,
    CompressionError,
    Report,
    compress_model,
    decompress,
    load,
    report,
    save,
)
from tnlayers.nn import (
    CPConv2d,
    FactorizedLayer,
    LowRankConv2d,
    LowRankEmbedding,
    LowRankLinear,
    TTLinear,
    TuckerConv2d,
    TuckerEmbedding,
)

__all__ = [
    "BudgetError",
    "CPConv2d",
    "CompressionError",
    "FactorizedLayer",
    "LowRankConv2d",
    "LowRankEmbedding",
    "LowRankLinear",
    "Report",
    "TTLinear",
    "TuckerConv2d",
    "TuckerEmbedding",
    "__version__",
    "compress_model",
    "core",
    "decompress",
    "load",
    "report",
    "save",
]
