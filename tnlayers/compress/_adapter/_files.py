"""An adapter's two forms on disk, a GGUF file and a peft folder, and the bytes that they take."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path

import safetensors.torch
import torch

from tnlayers._extras import require
from tnlayers.compress._adapter._term import Term
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._saving import MANIFEST, require_writable, staged

# Upper bounds for either form. The peft folder's headers are the larger.
HEADER_BYTES = 320
_TERM_BYTES, _NAMINGS = 232, 5
_GGUF_MARK = b"adapter.type"


def bytes_of(name: str, entries: int) -> int:
    """What a term of so many entries adds to a saved adapter, at most."""
    return 2 * entries + _TERM_BYTES + _NAMINGS * len(json.dumps(name))


def is_gguf(path: Path) -> bool:
    return path.suffix.lower() == ".gguf"


def check_adapter_path(path: Path, is_for_gguf: bool) -> None:
    """Only an earlier adapter is written over."""
    require_writable(path.parent if is_gguf(path) else path)
    if not is_gguf(path):
        if any((path / name).exists() for name in ("config.json", MANIFEST)):
            raise CompressionError(f"{path} holds a model; give the adapter a folder of its own")
        return
    if not is_for_gguf:
        raise CompressionError(
            f"{path} would be an adapter for llama.cpp, which has to be made for the GGUF file "
            "that it runs; correct that file, or save to a folder for peft"
        )
    if path.is_dir():
        raise CompressionError(f"{path} is a folder; name a file")
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if _GGUF_MARK not in file.read(2**12):
                raise CompressionError(f"{path} exists, and is no adapter; name a new file")


def write_gguf(terms: Sequence[Term], architecture: str, path: Path) -> None:
    gguf = require("gguf")
    with staged(path.parent) as (scratch, _):
        writer = gguf.GGUFWriter(scratch / path.name, architecture)
        writer.add_type(gguf.GGUFType.ADAPTER)
        writer.add_string(gguf.Keys.Adapter.TYPE, "lora")
        writer.add_float32(gguf.Keys.Adapter.LORA_ALPHA, 0.0)  # No term is scaled by its rank.
        for term in terms:
            assert term.place is not None
            (a, b), (name, rows) = term.factors, term.place
            if rows is not None:
                a, b = (a[rows], b) if term.is_lookup else (a, b[rows])
            writer.add_tensor(f"{name}.lora_a", a.numpy())
            writer.add_tensor(f"{name}.lora_b", b.numpy())
        try:
            writer.write_header_to_file()
            writer.write_kv_data_to_file()
            writer.write_tensors_to_file()
        finally:
            writer.close()


def is_ambiguous(name: str, modules: Sequence[str]) -> bool:
    """peft takes a name for a pattern, and for every module whose name ends so."""
    is_plain = re.fullmatch(r"[\w.]+", name) is not None
    return not is_plain or any(own.endswith(f".{name}") for own in modules)


def write_peft(terms: Sequence[Term], modules: Sequence[str], task: str | None, path: Path) -> None:
    """`modules` are the names of all of the model's."""
    tensors, largest = dict[str, torch.Tensor](), max(term.rank for term in terms)
    for term in terms:
        (a, b), stem = term.factors, f"base_model.model.{term.name}.lora"
        if term.is_lookup:
            tensors |= {f"{stem}_embedding_A": a.T.contiguous(), f"{stem}_embedding_B": b}
        else:
            tensors |= {f"{stem}_A.weight": a, f"{stem}_B.weight": b}
    names = [term.name for term in terms]
    exact = {name: f"^{re.escape(name)}" for name in names if is_ambiguous(name, modules)}
    # With alpha equal to the rank nothing is scaled, whether a runtime reads the patterns or not.
    ranks = {exact.get(own.name, own.name): own.rank for own in terms if own.rank != largest}
    config = {
        "peft_type": "LORA",
        "task_type": task,
        "base_model_name_or_path": None,  # A name would load the dense model.
        "target_modules": "|".join(map(re.escape, names)) if exact else names,
        "r": largest,
        "lora_alpha": largest,
        "rank_pattern": ranks,
        "alpha_pattern": ranks,
        "bias": "none",
    }
    with staged(path) as (scratch, _):
        text = json.dumps(config, separators=(",", ":"))
        (scratch / "adapter_config.json").write_text(text + "\n", encoding="utf-8")
        data = safetensors.torch.save(tensors, {"format": "pt"})
        (scratch / "adapter_model.safetensors").write_bytes(data)
