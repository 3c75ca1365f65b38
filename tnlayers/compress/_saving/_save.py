"""`save`: a model as safetensors and JSON, with no pickle."""

from __future__ import annotations

import logging
import os
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from torch import nn

from tnlayers._version import __version__
from tnlayers.compress._blame import is_ours
from tnlayers.compress._calling import gathered
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._libraries import (
    build_architecture,
    descriptions,
    hub_id,
    is_sentence_model,
    library_of,
    processor_files_in,
    processor_folder,
    weights_stem,
)
from tnlayers.compress._report import REPORT_ATTRIBUTE, report
from tnlayers.compress._saving._card import CARD, model_card
from tnlayers.compress._saving._folder import MANIFEST, files_in, staged
from tnlayers.compress._saving._limits import require_sane_layer
from tnlayers.compress._saving._manifest import FORMAT_VERSION, checksum, plain_settings, write_json
from tnlayers.compress._saving._ownership import (
    displaced_by,
    is_model_file,
    kept_out,
    own_files,
    require_no_other_model,
)
from tnlayers.compress._saving._plan import (
    PLAN_KEY,
    TRIPWIRE,
    make_plan,
    placeholders,
    require_plain_factors,
)
from tnlayers.compress._saving._stored_edits import describe_layers, stored_changes
from tnlayers.compress._saving._weights import collect_tensors, is_weights, write_weights
from tnlayers.compress._sizes import parse_bytes

_log = logging.getLogger(__name__)


def save(
    model: nn.Module,
    folder: str | os.PathLike[str],
    *,
    processor: Any = None,
    max_shard_size: int | str = "5GB",
) -> None:
    """Write `model` to `folder`, from which `tnlayers.load` reads it back.

    An earlier saved model there is replaced, and all other files are left alone. If saving fails or
    is killed, the folder holds the old model or the new one, whole.

    Args:
        model: a compressed model, or any other. Its weights may be quantized by torchao.
        folder: any folder that holds no model saved by something else.
        processor: a tokenizer or processor to save with the model, in place of any that lies in
            the folder. By default the one that the model came with, unless you have put one there.
        max_shard_size: bytes, or a size such as "2GB", above which the weights go in several files.
    """
    if not isinstance(model, nn.Module):
        raise CompressionError(f"save takes (model, folder), got a {type(model).__name__} first")
    if processor is not None and not hasattr(processor, "save_pretrained"):
        raise CompressionError(
            f"processor must have a save_pretrained method; got a {type(processor).__name__}"
        )
    path, shard_bytes = Path(folder), parse_bytes(max_shard_size, "max_shard_size")
    model = gathered(model)
    require_plain_factors(model, takes_adapters=True)
    try:
        with staged(path) as (scratch, obsolete):
            own = own_files(path)
            require_no_other_model(path, own)
            content = _write_model(model, scratch, shard_bytes)
            own |= _write_processor(model, processor, scratch, path, own)
            for name in files_in(scratch):
                if name not in own and os.path.lexists(path / name):
                    if is_model_file(name) and name != "generation_config.json":
                        raise CompressionError(
                            f"{path} holds a {name!r} that tnlayers did not save; "
                            "choose another folder"
                        )
                    (scratch / name).unlink()  # The user's own README stays.
            written = {MANIFEST, *files_in(scratch)}
            # An earlier save's tokenizer stays if this one brings none.
            brings = processor is not None or (
                processor_files_in(scratch) and not kept_out(path, own)
            )
            others = {name for name in own - written - {CARD} if not is_model_file(name)}
            kept = set() if brings else {name for name in others if (path / name).is_file()}
            obsolete += own - written - kept
            places = dict.fromkeys(written - {MANIFEST}, scratch) | dict.fromkeys(kept, path)
            write_json(scratch / MANIFEST, _header(model, places) | content)
    except (OSError, SafetensorError) as error:
        raise CompressionError(f"could not save to {folder}: {brief(error)}") from error


def _write_processor(
    model: nn.Module, processor: Any, scratch: Path, folder: Path, own: set[str]
) -> set[str]:
    """Returns the files of `folder` that make way for it, whoever wrote them."""
    if processor is not None:
        for name in processor_files_in(scratch):  # A sentence model has written its own.
            (scratch / name).unlink()
        processor.save_pretrained(scratch)
        return displaced_by(scratch, folder)
    if (source := processor_folder(model)) is not None:
        for name in processor_files_in(source) - processor_files_in(scratch):
            (scratch / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(source / name, scratch / name)
    for name in processor_files_in(scratch, kept_out(folder, own)):
        (scratch / name).unlink()
    return set()


def _header(model: nn.Module, places: Mapping[str, Path]) -> dict[str, Any]:
    """`places` has the folder in which each file lies for now."""
    sums = {name: checksum(place / name) for name, place in sorted(places.items())}
    return {
        "format": "tnlayers",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": type(model).__name__,
        "files": sorted([MANIFEST, *sums]),
        "weights": {name: sums.pop(name) for name in list(filter(is_weights, sums))},
        "card": sums.pop(CARD, None),
        "checksums": sums,
    }


def _write_model(model: Any, folder: Path, shard_bytes: int) -> dict[str, Any]:
    """Write the weights, the configs and the card. Returns what the manifest says of them."""
    (tensors, tensor_notes), library = collect_tensors(model), library_of(model)
    layers, record = describe_layers(model), getattr(model, REPORT_ATTRIBUTE, None)
    for name, entry in layers.items():  # What `load` would refuse is not saved.
        require_sane_layer(name, entry.get("arguments", {}))
    empty = placeholders(model) if library else {}
    base: dict[str, Any] | None = {"library": library}
    if is_sentence_model(model) and not tensor_notes.quantized:
        model.save(str(folder), create_model_card=False)
    else:
        base, configs = _base(model, layers)
        plan = make_plan(model)
        if base is not None and plan is not None and "config.json" in configs:
            plan |= {"settings": base["settings"], "manifest": MANIFEST}
            if tensor_notes.quantized:
                plan["quantized"] = True
            configs["config.json"] |= {PLAN_KEY: plan} | (
                TRIPWIRE if library == "transformers" else {}
            )
        for name, config in configs.items():
            write_json(folder / name, config)
        stem = weights_stem(model)
        write_weights(tensors | empty, tensor_notes.optional, folder, stem, shard_bytes)
    if record is not None:
        package = library and library.replace("_", "-")
        card = model_card(
            report(model), package, hub_id(model), is_stock=not layers and bool(package)
        )
        (folder / CARD).write_text(card, encoding="utf-8")
    described = {"layers": layers, "base": base, "report": record}
    return tensor_notes._asdict() | {"placeholders": list(empty)} | described


def _base(model: nn.Module, layers: dict[str, Any]) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    """A description that is shown to rebuild `model`, so that a mismatch is known now."""

    def outline(candidate: nn.Module) -> Any:
        # By name, since a parametrized module has a class of its own.
        named = candidate.named_modules(remove_duplicate=False)
        types = {name: (type(m).__module__, type(m).__name__) for name, m in named}
        return types, {name: t.shape for name, t in candidate.state_dict().items()}

    wanted = outline(model)
    for description in descriptions(model):
        try:
            rebuilt = build_architecture(description, lambda name: True)
            stored_changes(rebuilt, layers).in_place(rebuilt)
        except Exception as error:  # A guess at the constructor's arguments can fail in any way.
            if is_ours(error) and not isinstance(error, CompressionError):
                raise
            _log.debug("%s does not rebuild the model: %s", description.base, brief(error))
            continue
        if outline(rebuilt) == wanted:
            changes = {}
            for name, module in model.named_modules():
                fresh = plain_settings(rebuilt.get_submodule(name))
                changed = {k: v for k, v in plain_settings(module).items() if fresh.get(k, v) != v}
                if changed:
                    changes[name] = changed
            return description.base | {"settings": changes}, description.configs
    if library_of(model):
        warnings.warn(
            f"this {type(model).__name__} differs from what {library_of(model)} builds, "
            "so loading it will need load(folder, model=fresh_instance)",
            stacklevel=4,
        )
    return None, {}
