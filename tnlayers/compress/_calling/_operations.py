"""What a mode of torch's dispatcher needs to know of an operation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tnlayers.compress._trees import tensors_in


class OperationMode(TorchDispatchMode):
    """It also sees operations that take functions, such as `torch.cond`, each as a whole."""

    supports_higher_order_operators = True

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        """Else a function that has to be compiled, such as `flex_attention`, refuses to run."""
        return True


def name_of(operation: Any) -> str:
    return getattr(operation, "overloadpacket", operation).__name__


def has_tag(operation: Any, tag: torch.Tag) -> bool:
    return tag in getattr(operation, "tags", ())


def is_random(operation: Any) -> bool:
    return has_tag(operation, torch.Tag.nondeterministic_seeded)


def targets_of(
    operation: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> list[torch.Tensor]:
    """The tensors that it writes to."""
    schema = getattr(operation, "_schema", None)
    if schema is None or not schema.is_mutable:
        return []
    given = dict(zip((own.name for own in schema.arguments), args, strict=False)) | dict(kwargs)
    written = (own.name for own in schema.arguments if own.alias_info and own.alias_info.is_write)
    return list(tensors_in([given.get(name) for name in written]))


def storage_of(tensor: torch.Tensor) -> int:
    """Equal for a tensor and its views, for as long as one of them lives."""
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)
