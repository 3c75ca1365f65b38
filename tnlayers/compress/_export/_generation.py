"""A transformers model as graphs that generate: a decoder with a key-value cache, and any encoder.

One decoder takes the prompt and each later token, so its weights are stored once. The encoder gives
the keys and values of the cross-attention, which are then computed once for a whole answer.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._blame import by_model
from tnlayers.compress._calling import Caller, Outputs, can_generate, sample_count
from tnlayers.compress._errors import CompressionError
from tnlayers.compress._export._inputs import Inputs, axis_names, first_samples, free_axes
from tnlayers.compress._export._onnx import input_shapes, onnx_function, write_graph
from tnlayers.compress._export._target import Run, require_true

ENCODER, DECODER, SETTINGS = "encoder.onnx", "decoder.onnx", "generation_config.json"
_STEPS = 16  # tokens that are fed one at a time, to check the graphs and to time them
_MOST_PROMPT = 32
_STATES, _ENCODER_MASK = "encoder_hidden_states", "encoder_attention_mask"

_Cache = Sequence[torch.Tensor]  # the keys and the values of each block


def _cache_names(prefix: str, layers: int) -> list[str]:
    return [f"{prefix}.{k}.{part}" for k in range(layers) for part in ("key", "value")]


def _cache_of(tensors: Sequence[torch.Tensor]) -> Any:
    """It keeps all positions, even for a sliding window, which the model's own mask applies."""
    cache = require("transformers").DynamicCache()
    for k, (keys, values) in enumerate(zip(tensors[::2], tensors[1::2], strict=True)):
        cache.update(keys, values, k)
    return cache


def _cache_argument(model: Any) -> str:
    """transformers has renamed it, and warns of the old name."""
    return "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"


def _tensors_of(cache: Any) -> list[torch.Tensor]:
    return [own for layer in cache.layers for own in (layer.keys, layer.values)]


def _under(inputs: Mapping[str, torch.Tensor], prefix: str) -> list[torch.Tensor]:
    return [own for name, own in inputs.items() if name.startswith(f"{prefix}.")]


class _Part(nn.Module):
    def __init__(self, model: Any, names: Sequence[str]) -> None:
        super().__init__()
        self.model, self._names = model, list(names)

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self.run(dict(zip(self._names, tensors, strict=True))))

    def run(self, inputs: Inputs) -> list[torch.Tensor]:
        raise NotImplementedError


class _Encoder(_Part):
    def run(self, inputs: Inputs) -> list[torch.Tensor]:
        """The decoder runs only to fill its cache. The exporter drops the rest of its work."""
        first = next(iter(inputs.values()))
        cache = require("transformers").EncoderDecoderCache(_cache_of([]), _cache_of([]))
        start = first.new_zeros(first.shape[0], 1, dtype=torch.long)
        given = {"decoder_input_ids": start, _cache_argument(self.model): cache}
        output = by_model(self.model, **inputs, **given, use_cache=True)
        return [output.encoder_last_hidden_state, *_tensors_of(cache.cross_attention_cache)]


class _Decoder(_Part):
    def run(self, inputs: Inputs) -> list[torch.Tensor]:
        transformers, own = require("transformers"), _cache_of(_under(inputs, "past_key_values"))
        if _STATES in inputs:
            cross = _cache_of(_under(inputs, "cross"))
            given = {
                "decoder_input_ids": inputs["input_ids"],
                "decoder_attention_mask": inputs["attention_mask"],
                "attention_mask": inputs.get(_ENCODER_MASK),
                "encoder_outputs": transformers.modeling_outputs.BaseModelOutput(inputs[_STATES]),
                _cache_argument(self.model): transformers.EncoderDecoderCache(own, cross),
            }
        else:
            mask, count = inputs["attention_mask"], inputs["input_ids"].shape[1]
            # As `generate` counts them, so that a prompt may be padded on the left.
            optional = {
                "position_ids": (mask.cumsum(1) - 1).clamp_min(0)[:, -count:],
                "logits_to_keep": 1,
            }
            taken = inspect.signature(self.model.forward).parameters
            given = {
                "input_ids": inputs["input_ids"],
                "attention_mask": mask,
                _cache_argument(self.model): own,
            }
            given |= {name: value for name, value in optional.items() if name in taken}
        return [self.model(**given, use_cache=True).logits[:, -1:], *_tensors_of(own)]


def require_generating(model: Any) -> None:
    if not can_generate(model):
        raise CompressionError(
            f"generate=True is for a transformers model that writes text, "
            f"and a {type(model).__name__} does not"
        )


def for_generation(model: Any, batch: Mapping[str, Any], steps: int = _STEPS) -> Inputs:
    """The encoder's inputs, if there is one, and a short text for the decoder with no padding."""
    if not model.config.is_encoder_decoder:
        is_text = batch["attention_mask"] != 0
        text, inputs = batch["input_ids"][is_text], {}
        count, name = len(is_text), "input_ids"
    else:
        inputs = {
            key: batch[key] for key in (model.main_input_name, "attention_mask") if key in batch
        }
        anything = torch.ones(sample_count(batch), 1, dtype=torch.long, device="cpu")
        ids = batch.get("decoder_input_ids", batch.get("labels", anything))
        text, count, name = ids[ids >= 0], len(ids), "decoder_input_ids"
    limits = (
        getattr(model.config, f"max_{own}", None)
        for own in ("target_positions", "position_embeddings")
    )
    prompt = 4 if inputs else _MOST_PROMPT
    length = min([prompt + steps, *filter(None, limits)])
    return inputs | {name: text[torch.arange(count * length) % len(text)].view(count, length)}


class Generator:
    """Its batches come from `for_generation`. Its output is the logits of their last tokens."""

    call: Caller | None = None

    def __init__(self, model: Any, batches: Sequence[Inputs], steps: int = _STEPS) -> None:
        self._most_steps = steps
        self._model, self._example = model, first_samples(batches[0], 2)
        self._text = "decoder_input_ids" if model.config.is_encoder_decoder else "input_ids"
        self._source = {name: own for name, own in self._example.items() if name != self._text}
        output = Caller(model)({**self._example, "use_cache": True})
        self.outputs = Outputs(model, output, None)
        cache = getattr(output, _cache_argument(model), None)
        layers = getattr(getattr(cache, "self_attention_cache", cache), "layers", ())
        kinds = {type(own).__name__ for own in layers}
        if not kinds or not kinds <= {"DynamicLayer", "DynamicSlidingWindowLayer"}:
            raise CompressionError(
                f"generate=True needs a cache of keys and values alone, "
                f"which a {type(model).__name__} "
                "does not keep; export it without"
            )
        self._layers = len(layers)
        self._like = [own[:1, :, :0] for layer in layers for own in (layer.keys, layer.values)]
        self._encoded = [_STATES, *_cache_names("cross", self._layers)]

    def _steps(self, inputs: Inputs) -> int:
        return min(self._most_steps, inputs[self._text].shape[1] - 2)

    def _start(self, like: _Cache, encode: Run | None, inputs: Inputs) -> Inputs:
        """The decoder's inputs but for the tokens: an empty cache, and what the encoder gives."""
        empty = (own.expand(len(inputs[self._text]), -1, -1, -1) for own in like)
        state = dict(zip(_cache_names("past_key_values", len(like) // 2), empty, strict=True))
        if encode is None:
            return state
        source = {name: inputs[name] for name in self._source}
        mask = {_ENCODER_MASK: source["attention_mask"]} if "input_ids" in source else {}
        return state | dict(zip(self._encoded, encode(source), strict=True)) | mask

    @staticmethod
    def _step(ids: torch.Tensor, start: int, stop: int) -> Inputs:
        return {"input_ids": ids[:, start:stop], "attention_mask": torch.ones_like(ids[:, :stop])}

    def _stepwise(
        self, like: _Cache, encode: Run | None, decode: Run, inputs: Inputs
    ) -> list[torch.Tensor]:
        state, ids, found = self._start(like, encode, inputs), inputs[self._text], []
        stops = range(ids.shape[1] - self._steps(inputs), ids.shape[1] + 1)
        for start, stop in zip([0, *stops], stops, strict=False):
            logits, *present = decode(self._step(ids, start, stop) | state)
            state |= dict(zip(state, present, strict=False))
            found.append(logits)
        return [torch.cat(found, 1)]

    def _parts(self) -> tuple[Run | None, Run]:
        return _Encoder(self._model, ()).run if self._source else None, _Decoder(
            self._model, ()
        ).run

    def _write_encoder(self, path: Path) -> list[Inputs]:
        """Returns examples of other lengths. Whisper's encoder takes only one."""
        encoder = _Encoder(self._model, list(self._source))
        axes = free_axes(Caller(encoder), tuple(self._source.values()), ())
        places = dict(zip(("input", "input_1"), self._source, strict=False))
        axes = [
            own._replace(places=tuple((places[n], dim) for n, dim in own.places)) for own in axes
        ]
        write_graph(encoder, self._source, axis_names(self._source, axes), self._encoded, path)
        return [own.resized(self._example, own.other_size) for own in axes if not own.is_batch]

    def write(self, folder: Path) -> None:
        others = self._write_encoder(folder / ENCODER) if self._source else []
        (encode, decode), ids = self._parts(), self._example[self._text]
        state = self._start(self._like, encode, self._example)
        state |= dict(zip(state, decode(self._step(ids, 0, 4) | state)[1:], strict=False))
        example = self._step(ids, 4, 7) | state

        def axes_of(name: str) -> dict[int, str]:
            if name.startswith("past_key_values"):
                return {0: "batch", 2: "past_length"}
            if name in ("input_ids", "attention_mask"):
                return {0: "batch", 1: "length" if name == "input_ids" else "total_length"}
            dim = 2 if name.startswith("cross") else 1
            return {0: "batch"} | ({dim: "source_length"} if others else {})

        names, decoder = (
            ["logits", *_cache_names("present", self._layers)],
            _Decoder(self._model, list(example)),
        )
        write_graph(decoder, example, list(map(axes_of, example)), names, folder / DECODER)
        require_true(self, folder, [*others, *(first_samples(self._example, n) for n in (1, 3))])
        self._model.generation_config.to_json_file(folder / SETTINGS)

    def opened(self, folder: Path) -> Run:
        encode = onnx_function(folder / ENCODER) if self._source else None
        # The graphs may be those of the same model with fewer heads or blocks.
        shapes: Any = input_shapes(folder / DECODER)
        sizes = (own for name, own in shapes.items() if name.startswith("past_key_values"))
        like = [torch.zeros(1, heads, 0, width, device="cpu") for _, heads, _, width in sizes]
        return functools.partial(self._stepwise, like, encode, onnx_function(folder / DECODER))

    def takes(self, folder: Path) -> Callable[[Inputs], bool]:
        return lambda inputs: inputs.keys() == self._example.keys()

    def in_torch(self, inputs: Inputs) -> list[torch.Tensor]:
        return self._stepwise(self._like, *self._parts(), inputs)

    def truth(self, inputs: Inputs) -> list[torch.Tensor]:
        return [self._model(**inputs, use_cache=False).logits[:, -self._steps(inputs) - 1 :]]

    def rows(self, tensors: list[torch.Tensor], inputs: Inputs) -> list[torch.Tensor]:
        return [tensors[0].flatten(0, 1)]
