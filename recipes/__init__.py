"""The recipes' first place, which configs and checkpoints may name. They are `tnlayers.recipes`."""

import importlib
import sys

from tnlayers._extras import require

require("pytorch_lightning")
for _name in ("callbacks", "cli", "data", "images", "pretrained", "scratch", "text"):
    _module = importlib.import_module(f"tnlayers.recipes.{_name}")
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
