"""The modules of sentence-transformers that hold weights of their own, such as `Dense`.

Its `Transformer` module goes through transformers. The others load strictly, and so raise.
"""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

from tnlayers.compress._loaders._wrapping import wrap
from tnlayers.compress._saving import apply_plan, make_plan, read_json, write_json

_PLAN_FILE = "tnlayers_plan.json"


def _save_weights(original: Any, module: Any, output_path: str, *args: Any, **kwargs: Any) -> Any:
    path, plan = Path(output_path, _PLAN_FILE), make_plan(module)
    result = original(module, output_path, *args, **kwargs)
    if plan is None:
        path.unlink(missing_ok=True)
    else:
        write_json(path, plan)
    return result


def _load_weights(original: Any, cls: Any, *args: Any, **kwargs: Any) -> Any:
    try:
        return original(cls, *args, **kwargs)
    except RuntimeError:
        # The plan is looked for only now, so that a dense module costs no request to the Hub.
        place = dict(inspect.signature(original).bind(cls, *args, **kwargs).arguments)
        model, _ = place.pop("model", None), place.pop("cls")
        path = None if model is None else cls.load_file_path(filename=_PLAN_FILE, **place)
        if path is None:
            raise
    apply_plan(model, read_json(Path(path).parent, _PLAN_FILE), path)
    return original(cls, *args, **kwargs)


def patch(module: Any) -> None:
    wrap(module.Module, "save_torch_weights", _save_weights)
    wrap(module.Module, "load_torch_weights", _load_weights)
