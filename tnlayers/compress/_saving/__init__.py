"""Saved folders: writing one safely, its manifest, and reading it back with no pickle."""

from tnlayers.compress._saving._folder import MANIFEST, finish_saving, read_whole, require_writable
from tnlayers.compress._saving._limits import require_sane_config
from tnlayers.compress._saving._load import load, read_report
from tnlayers.compress._saving._manifest import (
    damaged,
    describe_layers,
    read_json,
    read_manifest,
    write_json,
)
from tnlayers.compress._saving._ownership import check_destination, current_manifest, saved_over
from tnlayers.compress._saving._plan import (
    PLAN_KEY,
    TRIPWIRE,
    apply_plan,
    make_plan,
    placeholders,
    require_plain_factors,
    stored_plan,
)
from tnlayers.compress._saving._save import save
from tnlayers.compress._saving._templates import (
    WrongModelError,
    build_templates,
    layers_to_match,
    tie_layers,
)
from tnlayers.compress._saving._weights import BUFFERS

__all__ = [
    "BUFFERS",
    "MANIFEST",
    "PLAN_KEY",
    "TRIPWIRE",
    "WrongModelError",
    "apply_plan",
    "build_templates",
    "check_destination",
    "current_manifest",
    "damaged",
    "describe_layers",
    "finish_saving",
    "layers_to_match",
    "load",
    "make_plan",
    "placeholders",
    "read_json",
    "read_manifest",
    "read_report",
    "read_whole",
    "require_plain_factors",
    "require_sane_config",
    "require_writable",
    "save",
    "saved_over",
    "stored_plan",
    "tie_layers",
    "write_json",
]
