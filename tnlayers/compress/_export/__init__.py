"""Writing a model for another runtime, with one file for each target."""

from tnlayers.compress._export._onnx import export_onnx
