"""Which tensor of a GGUF file is which layer of the dense model, and in what order its rows are.

Names say where to look, and values decide. So no architecture needs code of its own.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._adapter import TABLE, TensorPlace
from tnlayers.compress._analysis import Layer
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._executor import Cache
from tnlayers.compress._progress import track
from tnlayers.compress._quantized._file import GGUFFile
from tnlayers.compress._quantized._original import not_the_original, resembles
from tnlayers.compress._quantized._protocol import Rounded, is_same_vector

_SAMPLED_ROWS = 97  # a prime, so that they lie at all places of a head
_ROWS_AT_ONCE = 1024
_LATTICES = ("IQ1", "IQ2", "IQ3")  # These types choose several weights' levels together.
_HEAD = "output.weight"


def _paired(stored: torch.Tensor, dense: torch.Tensor) -> torch.Tensor:
    """For each stored row the nearest dense one, and each of those once."""
    nearest = [torch.cdist(own, dense).min(1) for own in stored.split(_ROWS_AT_ONCE)]
    distances, order = (torch.cat(own) for own in zip(*nearest, strict=True))
    is_free, rivals = torch.ones_like(order, dtype=torch.bool), []
    for row in distances.argsort().tolist():
        if not is_free[order[row]]:
            rivals.append(row)
        is_free[order[row]] = False
    for row in rivals:  # Rows that are equal, or all but equal, have one nearest.
        order[row] = (dense - stored[row]).norm(dim=1).masked_fill(~is_free, torch.inf).argmin()
        is_free[order[row]] = False
    return order


def _place_in(name: str, stored: torch.Tensor, layer: Layer) -> TensorPlace | None:
    """`None` unless the tensor holds this layer's rows, in some order."""
    dense = layer.dense.weight.detach().float().cpu()
    places = torch.linspace(0, len(dense) - 1, _SAMPLED_ROWS, device="cpu").round().long()
    sample = stored[places]
    nearest = dense[torch.cdist(sample, dense).argmin(1)]
    if not resembles(sample, nearest):
        return None
    least, in_place = ((sample - own).norm(dim=1) for own in (nearest, dense[places]))
    is_in_order = bool((in_place <= 1.2 * least + 0.05 * sample.norm(dim=1)).all())
    return TensorPlace(name, None if is_in_order else _paired(stored, dense))


class QuantizedFile:
    model: nn.Module | None = None

    def __init__(self, file: GGUFFile) -> None:
        gguf, self._file = require("gguf"), file
        self.name, self.bytes = str(file.path), file.bytes
        self.architecture: str | None = file.architecture
        numbers = (re.search(r"blk\.(\d+)\.", name) for name in file.tensors)
        # Twice the file's blocks, so that a deeper dense model is seen to be one.
        blocks = 2 * (1 + max((int(own[1]) for own in numbers if own), default=0))
        known = {name: own for own, name in gguf.MODEL_ARCH_NAMES.items()}.get(file.architecture)
        self._names = None if known is None else gguf.get_tensor_name_map(known, min(blocks, 2048))

    def _tensor_for(self, parameter: str) -> str | None:
        """The name that llama.cpp's converter gives it. A wrapper may have added a prefix."""
        parts = parameter.split(".")
        for start in range(len(parts) - 1 if self._names else 0):
            for prefix in ("", "model.", "transformer."):
                name = prefix + ".".join(parts[start:])
                if found := self._names.get_name(name, (".weight", ".bias")):  # type: ignore[union-attr]
                    return str(found)
            if parts[start].isdigit():  # Without its block's number it is another parameter.
                break
        return None

    def _weight(self, place: TensorPlace) -> torch.Tensor:
        values = self._file.values(place.name)
        return values if place.rows is None else values[place.rows.argsort()]

    def _by_name(self, name: str, layer: Layer) -> TensorPlace:
        shape, ours = self._file.shape(name), tuple(layer.dense.weight.shape)
        if shape != ours:
            raise not_the_original(
                self.name, f"{name} has the shape {shape}, and {layer.label!r} has {ours}"
            )
        if (place := _place_in(name, self._file.values(name), layer)) is None:
            raise not_the_original(
                self.name, f"{name} cannot be matched: it does not hold the rows of {layer.label!r}"
            )
        return place

    def _by_values(self, name: str, layers: Sequence[Layer]) -> dict[Layer, TensorPlace]:
        alike = [own for own in layers if own.dense.weight.shape == self._file.shape(name)]
        stored = self._file.values(name) if alike else torch.empty(0)
        for layer in alike:
            if (place := _place_in(name, stored, layer)) is not None:
                return {layer: place}
        if not self._file.is_quantized(name):
            return {}
        raise CompressionError(
            f"the tensor {name} of {self.name}, of the shape {self._file.shape(name)}, cannot be "
            "matched with a linear layer or an embedding of the dense model. Either that is not "
            "the file's original, or llama.cpp stacks, splits or joins this architecture's layers"
        )

    def _places(self, layers: Sequence[Layer]) -> dict[Layer, TensorPlace]:
        file, places = self._file, dict[Layer, TensorPlace]()
        names = {own: self._tensor_for(f"{own.label}.weight") for own in layers}
        for layer in track(layers, "Matching tensors"):
            if (name := names[layer]) in file.tensors:
                places[layer] = self._by_name(str(name), layer)
        taken = {place.name for place in places.values()}
        for name in file.tensors:
            if name not in taken and len(file.shape(name)) > 1:
                places |= self._by_values(name, [own for own in layers if own not in places])
        tied = {own.shared_weights: place for own, place in places.items() if own.shared_weights}
        for layer in (own for own in layers if own not in places):
            if layer.shared_weights in tied:
                places[layer] = tied[layer.shared_weights]
            elif names[layer] is not None and layer.calls:
                raise not_the_original(
                    self.name, f"the file has no tensor {names[layer]}, for {layer.label!r}"
                )
        if not places:
            raise not_the_original(self.name, "none of its tensors can be matched with a layer")
        return places

    def rounded(
        self, dense: nn.Module, layers: Sequence[Layer], cache: Cache
    ) -> dict[str, Rounded]:
        places = self._places([own for own in layers if own.dense.weight.dim() == 2])
        names = [place.name for place in places.values()]

        def obstacle(layer: Layer, name: str) -> str | None:
            if names.count(name) > 1 or (name == TABLE and _HEAD not in self._file.tensors):
                return "llama.cpp takes no term on a table that is also the head"
            is_taken = name == TABLE if layer.rows.is_lookup else name == _HEAD or "blk." in name
            return None if is_taken else "llama.cpp applies no term to this tensor"

        return {
            layer.name: Rounded(
                functools.partial(self._weight, place),
                int(self._file.tensors[place.name].n_bytes),
                place,
                obstacle(layer, place.name),
                is_nearest=not self._file.type_of(place.name).startswith(_LATTICES),
                input_block=None if layer.rows.is_lookup else self._file.input_block(place.name),
            )
            for layer, place in places.items()
        }

    def changed_vector(self, dense: nn.Module) -> str | None:
        for name, parameter in dense.named_parameters():
            stored = self._tensor_for(name) if parameter.dim() == 1 else None
            if stored not in self._file.tensors or self._file.shape(str(stored)) != parameter.shape:
                continue
            # The converter reorders some biases, and adds 1 to the norms of some architectures.
            theirs = self._file.values(str(stored)).sort().values
            ours = parameter.detach().float().cpu().sort().values
            ours = min(ours, ours + 1, key=lambda own: float((own - theirs).norm()))
            # One that is far off has gone through some other function.
            if not is_same_vector(ours, theirs) and (ours - theirs).norm() < 0.5 * ours.norm():
                return name
        return None
