"""Writing a model for ONNX Runtime. `_api.py` has the steps in order."""

from tnlayers.compress._export._api import SPEED_BUDGETS, check_path, export, export_quietly
from tnlayers.compress._export._served import RUNTIMES, Served
