"""From the `quantized` argument to its reader."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from torch import nn

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._quantized._file import GGUFFile
from tnlayers.compress._quantized._matching import QuantizedFile
from tnlayers.compress._quantized._probing import QuantizedModule
from tnlayers.compress._quantized._protocol import Quantized


def open_quantized(given: Any) -> Quantized:
    if isinstance(given, nn.Module):
        return QuantizedModule(given)
    if isinstance(given, str | os.PathLike):
        return QuantizedFile(GGUFFile(Path(given).expanduser()))
    raise CompressionError(
        "quantized must be the path of a GGUF file, or a torch.nn.Module; got "
        f"{type(given).__name__}"
    )
