"""Compression and distillation for pytorch-lightning. Needs the `lightning` extra."""

from tnlayers._extras import require

require("pytorch_lightning")

from tnlayers.lightning._callback import CompressionCallback  # noqa: E402
from tnlayers.lightning._checkpoints import Compressible, load_from_checkpoint  # noqa: E402
from tnlayers.lightning._distiller import Distiller  # noqa: E402

__all__ = ["Compressible", "CompressionCallback", "Distiller", "load_from_checkpoint"]
