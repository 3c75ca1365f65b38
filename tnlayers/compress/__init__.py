"""Compressing whole models, and reporting on, saving and loading the result."""

from tnlayers.compress._api import compress_model, decompress
from tnlayers.compress._errors import BudgetError, CompressionError
from tnlayers.compress._factorize import factorize
from tnlayers.compress._load import load
from tnlayers.compress._registry import register_layer
from tnlayers.compress._report import Report, report
from tnlayers.compress._save import save

__all__ = [
    "BudgetError",
    "CompressionError",
    "Report",
    "compress_model",
    "decompress",
    "factorize",
    "load",
    "register_layer",
    "report",
    "save",
]
