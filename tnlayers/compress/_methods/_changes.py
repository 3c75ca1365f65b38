"""From the forms that were fitted to the changes in a model."""

from __future__ import annotations

from collections.abc import Iterable

from torch import nn

from tnlayers.compress._edits import Changes, Edit, Open, replay
from tnlayers.compress._methods._protocol import Form, StandIns
from tnlayers.nn._composite import Composite


def changes_for(model: nn.Module, forms: Iterable[Form], stand_ins: StandIns) -> Changes:
    """`forms` are in execution order, so that a layer has its values before it loses outputs."""
    is_open = {name for name, own in model.named_modules() if isinstance(own, Composite)}
    edits: list[Edit] = []
    for edit in (edit for form in forms for edit in form.edits(stand_ins)):
        if isinstance(edit, Open):
            if edit.name in is_open:
                continue
            is_open.add(edit.name)
        edits.append(edit)
    return replay(model, edits)
