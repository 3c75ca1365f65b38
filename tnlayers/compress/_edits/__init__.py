"""Changes to a model as records, which compression, loading and Lightning replay alike."""

from tnlayers.compress._edits._install import install, mark_initialised, take_flags
from tnlayers.compress._edits._opened import COMPOSITES, opened
from tnlayers.compress._edits._records import (
    Assign,
    Edit,
    Open,
    Remove,
    Replace,
    Resize,
    SetAttribute,
    forget_originals,
    original_attributes,
)
from tnlayers.compress._edits._replay import Changes, part_to_edit, replay, under_all_names
from tnlayers.compress._edits._resize import (
    narrowed,
    narrowing_of,
    set_narrowing,
    unit_index,
    width_of,
)
from tnlayers.compress._edits._undo import tnlayers_modules, undoing
