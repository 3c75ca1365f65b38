"""Compressing whole models, and reporting on, saving and loading the result.

`_pipeline.py` has the steps in order, and `CONTRIBUTING.md` the map of the folders.
"""

from tnlayers.compress._api import compress_model, decompress
from tnlayers.compress._correct import Correction, correct
from tnlayers.compress._errors import BudgetError, CompressionError
from tnlayers.compress._export import export
from tnlayers.compress._factorize import factorize
from tnlayers.compress._loaders import install_hooks, lora_targets
from tnlayers.compress._modules import register_format, register_layer
from tnlayers.compress._report import CorrectionReport, Report, report
from tnlayers.compress._saving import load, save
from tnlayers.compress._sweep import Sweep, sweep

__all__ = [
    "BudgetError",
    "CompressionError",
    "Correction",
    "CorrectionReport",
    "Report",
    "Sweep",
    "compress_model",
    "correct",
    "decompress",
    "export",
    "factorize",
    "load",
    "lora_targets",
    "register_format",
    "register_layer",
    "report",
    "save",
    "sweep",
]

install_hooks()
