"""Compression and distillation for `pytorch_lightning` and `lightning.pytorch` alike."""

from tnlayers.lightning._callback import CompressionCallback
from tnlayers.lightning._checkpoints import Compressible, load_from_checkpoint
from tnlayers.lightning._distiller import Distiller

__all__ = ["Compressible", "CompressionCallback", "Distiller", "load_from_checkpoint"]
