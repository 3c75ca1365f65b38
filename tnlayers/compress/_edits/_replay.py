"""From edits to the changed model: all that can fail happens before anything is touched."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from tnlayers.compress._edits._install import install, take_initialised
from tnlayers.compress._edits._records import Edit, Open, SetAttribute
from tnlayers.compress._errors import WrongModelError
from tnlayers.compress._modules import duplicate, parameter_views, part_at, put_in
from tnlayers.nn._composite import Composite


@dataclass(frozen=True)
class Changes:
    """Edits that are ready to be made."""

    modules: Mapping[str, Any]  # the new ones, under each of their names
    attributes: Sequence[SetAttribute] = ()

    def then(self, later: Changes) -> Changes:
        """These, and then changes that were made for their result."""
        return Changes({**self.modules, **later.modules}, [*self.attributes, *later.attributes])

    def inside(self, path: str) -> Changes:
        """The same, for a model that holds the changed one under this name."""

        def longer(name: str) -> str:
            return f"{path}.{name}".strip(".")

        attributes = [dataclasses.replace(own, name=longer(own.name)) for own in self.attributes]
        return Changes({longer(name): new for name, new in self.modules.items()}, attributes)

    def on_copy(self, model: nn.Module, is_light: bool = False) -> nn.Module:
        """A changed deep copy. A light one shares the weights that do not change."""
        substitutes = {part_at(model, name): new for name, new in self.modules.items()}
        for old, new in substitutes.items():
            take_initialised(new, old)
        result = duplicate(model, (parameter_views(model) if is_light else {}) | substitutes)
        Changes({}, self.attributes).in_place(result)
        return result

    def in_place(self, model: nn.Module) -> None:
        """Make all of these changes or, if interrupted, none."""
        modules = {name: part_at(model, name) for name in self.modules}
        attributes = [
            dataclasses.replace(own, value=getattr(part_at(model, own.name), own.attribute))
            for own in self.attributes
        ]
        try:
            self._make(model)
        except BaseException:
            Changes(modules, attributes)._make(model)
            raise

    def _make(self, model: nn.Module) -> None:
        install(model, self.modules)
        for own in self.attributes:
            own.make(model.get_submodule(own.name))


def under_all_names(model: nn.Module, new: Mapping[Any, Any]) -> dict[str, Any]:
    """From the modules, or parameters, that go, to each name of theirs."""
    parts = *model.named_modules(remove_duplicate=False), *model.named_parameters()
    return {name: new[part] for name, part in parts if part in new}


def part_to_edit(model: nn.Module, name: str) -> Any:
    try:
        return part_at(model, name)
    except AttributeError:
        raise WrongModelError(f"it has no module {name!r}") from None


def replay(model: nn.Module, edits: Iterable[Edit], after: Changes | None = None) -> Changes:
    """What these edits, in their order, make of `model`, or of `model` with the changes `after`."""
    new = dict(after.modules) if after else {}
    attributes = list(after.attributes) if after else []
    edited: dict[str, Any] = {}
    for edit in edits:
        path, _, child = edit.name.rpartition(".")
        if isinstance(edit, SetAttribute):
            edit.check(part_to_edit(model, edit.name))
            attributes.append(edit)
        elif isinstance(parent := new.get(path), Composite) and child:
            put_in(parent, {child: edit.applied(part_to_edit(parent, child))})
        else:
            old = new[edit.name] if edit.name in new else part_to_edit(model, edit.name)
            new[edit.name] = edited[edit.name] = edit.applied(old)
            if isinstance(edit, Open) and not edit.shares:
                new[edit.name].train(getattr(old, "training", model.training))
    by_part = {part_at(model, name): module for name, module in edited.items()}
    return Changes(new | under_all_names(model, by_part) | edited, attributes)
