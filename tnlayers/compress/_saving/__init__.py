"""Saved folders: writing one safely, its manifest, and reading it back with no pickle."""

from tnlayers.compress._saving._folder import MANIFEST, check_destination
from tnlayers.compress._saving._load import load, read_report
from tnlayers.compress._saving._manifest import describe_layers
from tnlayers.compress._saving._save import save, write_folder
from tnlayers.compress._saving._templates import WrongModelError, build_templates, tie_layers

__all__ = [
    "MANIFEST",
    "WrongModelError",
    "build_templates",
    "check_destination",
    "describe_layers",
    "load",
    "read_report",
    "save",
    "tie_layers",
    "write_folder",
]
