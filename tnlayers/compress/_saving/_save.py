"""`save`: a model as safetensors and JSON, with no pickle."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from torch import nn

from tnlayers._version import __version__
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._libraries import (
    build_architecture,
    descriptions,
    hub_id,
    is_sentence_model,
    library_of,
    processor_files,
    weights_stem,
)
from tnlayers.compress._model import gathered, install, parse_bytes
from tnlayers.compress._report import REPORT_ATTRIBUTE, report
from tnlayers.compress._saving._card import CARD, model_card
from tnlayers.compress._saving._folder import MANIFEST, files_in, staged
from tnlayers.compress._saving._manifest import (
    FORMAT_VERSION,
    checksum,
    describe_layers,
    plain_settings,
    write_json,
)
from tnlayers.compress._saving._ownership import is_model_file, own_files, require_no_other_model
from tnlayers.compress._saving._plan import (
    PLAN_KEY,
    TRIPWIRE,
    make_plan,
    placeholders,
    require_plain_factors,
)
from tnlayers.compress._saving._templates import build_templates
from tnlayers.compress._saving._weights import collect_tensors, is_weights, write_weights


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
        processor: a tokenizer or processor to save with the model. By default, that of the folder
            or the Hub repository which the model came from.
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
    require_plain_factors(model)
    try:
        with staged(path) as (scratch, obsolete):
            require_no_other_model(path)
            if processor is not None:
                processor.save_pretrained(scratch)
            else:
                for file in processor_files(model):
                    shutil.copyfile(file, scratch / file.name)
            content = _write_model(model, scratch, shard_bytes)
            own = own_files(path)
            for name in files_in(scratch):
                if name not in own and os.path.lexists(path / name):
                    (scratch / name).unlink()  # The user's own README or tokenizer stays.
            written = {MANIFEST, *files_in(scratch)}
            # An earlier save's tokenizer stays if this one brings none; its model and card do not.
            obsolete += [name for name in own - written if is_model_file(name) or name == CARD]
            header = _header(model, scratch, written | own.difference(obsolete))
            write_json(scratch / MANIFEST, header | content)
    except (OSError, SafetensorError) as error:
        raise CompressionError(f"could not save to {folder}: {brief(error)}") from error


def _header(model: nn.Module, scratch: Path, files: Collection[str]) -> dict[str, Any]:
    return {
        "format": "tnlayers",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": type(model).__name__,
        "files": sorted(files),
        "weights": {
            name: checksum(scratch / name) for name in filter(is_weights, files_in(scratch))
        },
        "card": checksum(scratch / CARD) if (scratch / CARD).exists() else None,
    }


def _write_model(model: Any, folder: Path, shard_bytes: int) -> dict[str, Any]:
    """Write the weights, the configs and the card. Returns what the manifest says of them."""
    (tensors, tensor_notes), library = collect_tensors(model), library_of(model)
    layers, record = describe_layers(model), getattr(model, REPORT_ATTRIBUTE, None)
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
            install(rebuilt, build_templates(layers, rebuilt))
        except Exception:  # A guess at the constructor's arguments can fail in any way.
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
