"""`create_model(..., pretrained=True)` on a folder or a Hub id, and `save_for_hf`, of timm."""

from __future__ import annotations

import contextlib
import copy
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from tnlayers._extras import require
from tnlayers.compress._analysis import listed
from tnlayers.compress._edits import narrowing_of
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._libraries import download
from tnlayers.compress._loaders._wrapping import as_path, wrap
from tnlayers.compress._modules import put_in
from tnlayers.compress._saving import (
    MANIFEST,
    load,
    make_plan,
    read_json,
    read_manifest,
    save,
    saved_over,
    stored_plan,
    write_json,
)


def _load_pretrained(
    original: Any, model: Any, pretrained_cfg: Any = None, *args: Any, **kwargs: Any
) -> Any:
    settings = pretrained_cfg or getattr(model, "pretrained_cfg", None) or {}
    source, revision, config = settings.get("file"), "", None
    if settings.get("source") == "hf-hub":
        source, _, revision = settings["hf_hub_id"].partition("@")
        fetch = require("timm.models._hub").download_from_hf
        config = Path(
            fetch(settings["hf_hub_id"], "config.json", cache_dir=kwargs.get("cache_dir"))
        )
    elif settings.get("source") == "local-dir" and (folder := as_path(source)):
        config = folder / "config.json"
    # Format version 1 has no plan in its config.
    if config is None or not (stored_plan(config.parent) or _is_version_1(config.parent)):
        return original(model, pretrained_cfg, *args, **kwargs)
    if settings.get("source") == "hf-hub" and kwargs.get("cache_dir"):
        source = download(str(source), revision or None, cache_dir=kwargs["cache_dir"])
        revision = ""
    dtype = next(model.parameters()).dtype
    with _saved_classifiers(model, settings, str(source)):
        load(str(source), model, revision=revision or None)
    if dtype != torch.get_default_dtype():  # It was asked for.
        model.to(dtype)
    model.train()  # as timm returns every model
    return None


@contextlib.contextmanager
def _saved_classifiers(model: Any, settings: Mapping[str, Any], source: str) -> Iterator[None]:
    """With other `num_classes`, the model has the saved heads while it loads, and then its own."""
    wanted, saved = getattr(model, "num_classes", None), settings.get("num_classes")
    if None in (wanted, saved) or wanted == saved or not settings.get("classifier"):
        yield
        return
    twin, names = copy.deepcopy(model), listed(settings["classifier"])
    twin.reset_classifier(saved)
    fresh = {name: model.get_submodule(name) for name in names}
    stand_ins = {name: twin.get_submodule(name) for name in names}
    del twin
    put_in(model, stand_ins)
    yield
    if any(narrowing_of(model.get_submodule(name)) for name in names):
        raise CompressionError(
            f"compression removed features that the classifier of {source} reads, so it cannot "
            f"take num_classes={wanted}; compress with exclude={list(names)}"
        )
    put_in(model, fresh)
    model.num_classes = wanted


def _is_version_1(folder: Path) -> bool:
    return (folder / MANIFEST).is_file() and read_manifest(folder)["format_version"] == 1


def _save_for_hf(original: Any, model: Any, save_directory: Any, *args: Any, **kwargs: Any) -> Any:
    if make_plan(model) is None:
        with saved_over(Path(save_directory)):
            return original(model, save_directory, *args, **kwargs)
    save(model, save_directory)
    folder = Path(save_directory)
    if not stored_plan(folder):
        raise CompressionError(
            "timm has no record of the arguments that built this model, so it could not open "
            f"{folder}; the model is saved there, and tnlayers.load(folder, model=...) opens it"
        )
    ours = read_json(folder, "config.json")
    # timm's config has what its arguments add, such as the labels.
    with tempfile.TemporaryDirectory() as scratch:
        original(model, scratch, *args, **kwargs)
        write_json(folder / "config.json", ours | read_json(Path(scratch), "config.json"))
    return None


def patch(package: Any) -> None:
    for module in (package, package._builder):
        wrap(module, "load_pretrained", _load_pretrained)
    for module in (package, package._hub):
        if hasattr(module, "save_for_hf"):
            wrap(module, "save_for_hf", _save_for_hf)
