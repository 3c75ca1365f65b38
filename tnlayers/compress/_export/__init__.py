"""Writing a model for ONNX Runtime. `_api.py` has the steps in order."""

from tnlayers.compress._export._api import check_path, export, export_quietly, is_for_size
from tnlayers.compress._export._served import RUNTIMES, Served
