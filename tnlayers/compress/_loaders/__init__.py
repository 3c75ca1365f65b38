"""Teaching other libraries' loaders, savers and adapters about compressed models.

Each library's functions are wrapped once it is imported, before or after tnlayers. On a model that
has no layer of tnlayers, a wrapper changes nothing.
"""

from tnlayers.compress._loaders._hooks import install_hooks
from tnlayers.compress._loaders._peft import lora_targets
