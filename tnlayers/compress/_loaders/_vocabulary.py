"""Resizing the vocabulary of a model whose table, or head, is factorized.

In a low-rank layer only one factor runs over the vocabulary. That factor is handed to transformers
as a narrow dense layer, so each model's own way of resizing applies.
"""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

from torch import nn

from tnlayers.compress._edits import install, tnlayers_modules, undoing
from tnlayers.nn import FactorizedLayer
from tnlayers.nn._compression import take_vocabulary, vocabulary_factor
from tnlayers.nn._hosted import Hosted
from tnlayers.nn._lowrank import LowRank


def _vocabulary_layers(model: Any) -> dict[str, Any]:
    """The factorized table and head, and the layers that share their factors."""
    ends = [own for own in (model.get_input_embeddings(), model.get_output_embeddings()) if own]
    for side in ("encoder", "decoder") if model.config.is_encoder_decoder else ():
        with contextlib.suppress(AttributeError, NotImplementedError):
            ends.append(getattr(model, f"get_{side}")().get_input_embeddings())
    parameters = {parameter for end in ends for parameter in end.parameters()}
    return {
        name: module
        for name, module in model.named_modules(remove_duplicate=False)
        if isinstance(module, FactorizedLayer) and not parameters.isdisjoint(module.parameters())
    }


def _host_or_self(model: nn.Module, name: str) -> str:
    parent = name.rpartition(".")[0]
    return parent if isinstance(model.get_submodule(parent), Hosted) else name


def resize_token_embeddings(original: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
    layers = _vocabulary_layers(model) if tnlayers_modules(model) else {}
    if not layers or all(value is None for value in (*args, *kwargs.values())):
        return model.get_input_embeddings() if layers else original(model, *args, **kwargs)
    if others := [own for own in layers.values() if not isinstance(own, LowRank)]:
        warnings.warn(
            f"the rows of a {type(others[0]).__name__} cannot be resized, so it is dense again",
            stacklevel=3,
        )
        undoing(model, others).in_place(model)
        return resize_token_embeddings(original, model, *args, **kwargs)
    # transformers has to find the narrow layer where it looks, which may be a host's place.
    places = {name: _host_or_self(model, name) for name in layers}
    before = {place: model.get_submodule(place) for place in places.values()}
    install(
        model,
        {
            places[name]: vocabulary_factor(layer, before[places[name]])
            for name, layer in layers.items()
        },
    )
    try:
        original(model, *args, **kwargs)
        for name, layer in layers.items():
            take_vocabulary(layer, before[places[name]], model.get_submodule(places[name]))
    finally:
        install(model, before)
    return model.get_input_embeddings()
