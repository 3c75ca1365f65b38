"""Reading a quantized model: what each of the dense model's layers has become in it."""

from tnlayers.compress._quantized._open import open_quantized
from tnlayers.compress._quantized._original import require_original
from tnlayers.compress._quantized._probing import is_whole
from tnlayers.compress._quantized._protocol import Quantized, Rounded
