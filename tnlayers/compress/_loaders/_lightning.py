"""Lightning's checkpoints of a module that `compress_model` made, or that holds such a network."""

from __future__ import annotations

import warnings
from typing import Any

from tnlayers.compress._errors import CompressionError
from tnlayers.compress._loaders._wrapping import wrap
from tnlayers.compress._saving import KEY, compressed_part, read_plan, write_plan


def _dump_checkpoint(original: Any, connector: Any, *args: Any, **kwargs: Any) -> Any:
    checkpoint, module = original(connector, *args, **kwargs), connector.trainer.lightning_module
    if KEY not in checkpoint and compressed_part(module) is not None:
        write_plan(module, checkpoint)
    return checkpoint


def _restore_model(original: Any, connector: Any, *args: Any, **kwargs: Any) -> Any:
    plan = connector._loaded_checkpoint.get(KEY)
    # After a stage of the callback, the optimizers need that callback too.
    if isinstance(plan, dict) and plan.get("report") and not plan.get("stages"):
        try:
            read_plan(connector.trainer.lightning_module, connector._loaded_checkpoint)
        except CompressionError as error:
            # Lightning raises next, unless the user has asked it to load only what fits.
            warnings.warn(str(error), stacklevel=2)
    return original(connector, *args, **kwargs)


def patch(module: Any) -> None:
    wrap(module._CheckpointConnector, "dump_checkpoint", _dump_checkpoint)
    wrap(module._CheckpointConnector, "restore_model", _restore_model)
