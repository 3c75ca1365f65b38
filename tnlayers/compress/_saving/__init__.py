"""Saved folders: writing one safely, its manifest, and reading it back with no pickle."""

from tnlayers.compress._saving._checkpoint import (
    KEY,
    History,
    adopt,
    changes_for_plan,
    compressed_part,
    history_of,
    plan_of,
    read_plan,
    write_plan,
)
from tnlayers.compress._saving._folder import (
    MANIFEST,
    finish_saving,
    read_whole,
    require_writable,
    staged,
)
from tnlayers.compress._saving._limits import require_sane_config
from tnlayers.compress._saving._load import load, read_report
from tnlayers.compress._saving._manifest import damaged, read_json, read_manifest, write_json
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
from tnlayers.compress._saving._stored_edits import (
    changes_to_match,
    describe_layers,
    stored_changes,
)
