"""An architecture as plain data, which a saved folder can hold."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from tnlayers.compress._errors import CompressionError

CONFIG_FILES = ("config.json", "generation_config.json")
_OPTIONS = {"num_classes", "in_chans", "global_pool", "img_size", "aux_logits", "init_weights"}

Builder = Callable[[], nn.Module]


class Description(NamedTuple):
    base: dict[str, Any]  # the manifest's entry: the `library`, the model's `name`, and so on
    configs: dict[str, Any]  # the library's own files, by name

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments. Any but the known ones could name a file to unpickle."""
        options = self.base.get("options", {})
        if set(options) - _OPTIONS:
            raise self.unknown()
        return options

    def unknown(self) -> CompressionError:
        return CompressionError(
            f"{self.base['library']} model {self.base['name']!r} is not one that tnlayers can "
            "build with the installed packages; upgrade that package, or pass model= with a "
            "fresh instance"
        )
