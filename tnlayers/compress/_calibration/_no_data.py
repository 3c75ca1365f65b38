"""Calibration for a model that came with none: its own text, or synthetic images."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress._analysis import TracedModel
from tnlayers.compress._calibration._images import synthesize_images
from tnlayers.compress._calling import Caller, is_images
from tnlayers.compress._errors import GenerationError, brief
from tnlayers.compress._executor import SeededRandom
from tnlayers.compress._libraries import (
    continue_text,
    is_sentence_model,
    preprocessing,
    random_tokens,
    takes_tokens,
    tokenized,
    writes_text,
)
from tnlayers.compress._progress import track
from tnlayers.compress._skipped import skip
from tnlayers.compress._trees import tensors_in
from tnlayers.nn import FactorizedLinear

_WRITTEN_AT_ONCE = 64
_OWN_LENGTH, _OWN_HELD_OUT, _OWN_BATCH = 48, 8, 14
_MOST_TOKENS = 40_000
_IMAGE_SIDES = (224, 32, 28, 64, 96, 128, 256, 299, 384)


def _guesses(model: Any) -> Iterator[Any]:
    config = getattr(model, "config", None)
    if is_sentence_model(model):
        yield tokenized(model, ["A first sentence, to show the shapes.", "And a second one."])
        return
    if takes_tokens(model):
        yield from random_tokens(model)
        return
    kinds = (nn.Linear, FactorizedLinear, nn.modules.conv._ConvNd, nn.Embedding)
    first = next(
        (m for m in model.modules() if isinstance(m, kinds) or hasattr(m, "in_channels")), None
    )
    dtype = next(p.dtype for p in model.parameters())
    if isinstance(first, nn.Linear | FactorizedLinear):
        yield torch.randn(8, first.in_features, dtype=dtype, device="cpu")
    stated = preprocessing(model).get("input_size", ())[1:]
    stated = stated or getattr(config, "image_size", None) or getattr(model, "image_size", None)
    sizes = [(s, s) if isinstance(s, int) else tuple(s) for s in (stated, *_IMAGE_SIDES) if s]
    channels: Any = getattr(first, "in_channels", None)
    for size in sizes if isinstance(channels, int) else ():
        yield torch.randn(8, channels, *size, dtype=dtype, device="cpu")


def guess_input(call: Caller) -> Any:
    """A batch that the model accepts, judged by its config or its first layer; or `None`."""
    guesses = () if call.forward is not None else _guesses(call.model)
    return next(filter(call.accepts, guesses), None)


def write_text(call: Caller, length: int, count: int, random: SeededRandom) -> list[torch.Tensor]:
    """Batches of ids, of `count` texts in all, sampled from a causal language model."""
    model: Any = call.model
    vocabulary = model.get_input_embeddings().weight.shape[0]
    # Every text starts on a random token, for variety; half have the model's start token first.
    generator = random.generator("calibration")
    prompts = torch.randint(vocabulary, (count, 2), generator=generator, device="cpu")
    start = model.generation_config.bos_token_id
    if start is not None and start < vocabulary:
        prompts[::2, 0] = start
    batches = prompts.split(_WRITTEN_AT_ONCE)
    if length <= 2:
        return [ids[:, :length] for ids in batches]
    ticks = track(range(len(batches) * (length - 2)), "Writing calibration text")
    if call.placement is not None and not call.placement.holds_weights:
        # The key-value cache grows with the depth, so it waits on the host as the weights do.
        call = copy.copy(call)
        call.place(call.placement.parking())  # type: ignore[union-attr]
    with call.context():
        texts = [
            continue_text(model, ids.to(call.device), length, lambda: next(ticks, None)).cpu()
            for ids in batches
        ]
    next(ticks, None)
    return [ids[:, :length] for ids in texts]


def own_text(
    model: TracedModel, tokens: float, most: int | None, random: SeededRandom
) -> tuple[list[Any], list[Any]]:
    """Batches of the model's own text, of about so many tokens, and some to hold out.

    Written from random first words, it is of every kind that the model knows.
    A batch has no more tokens than `most` inputs like the traced sample.
    """
    ids = model.sample.get("input_ids") if isinstance(model.sample, Mapping) else model.sample
    if not isinstance(ids, torch.Tensor):
        return [], []
    length = min(ids.shape[-1], _OWN_LENGTH)
    count = min(math.ceil(tokens / length) + _OWN_HELD_OUT, _WRITTEN_AT_ONCE)
    random.reseed("own text")
    try:
        (texts,) = write_text(model.call, length, count, random)
    except GenerationError as error:
        cause = brief(error.__cause__ or error)
        skip(f"The calibration has none of the model's own text, as it wrote none ({cause}).")
        return [], []
    size = _OWN_BATCH if most is None else min(most * ids.shape[-1] // length, _OWN_BATCH)

    def batches(rows: torch.Tensor) -> list[Any]:
        return [{"input_ids": x, "attention_mask": torch.ones_like(x)} for x in rows.split(size)]

    return batches(texts[_OWN_HELD_OUT:]), batches(texts[:_OWN_HELD_OUT])


def synthesize(model: TracedModel, count: int, random: SeededRandom) -> tuple[str, list[Any]]:
    """The kind of made-up calibration that suits this model, and about `count` samples of it."""
    sample, call = model.sample, model.call
    first: Any = next(tensors_in(sample), None)
    if writes_text(call.model) and call.forward is None:
        ids = sample.get("input_ids", first) if isinstance(sample, Mapping) else first
        length = ids.shape[-1]
        count = max(min(count, _MOST_TOKENS // length), 2)
        texts = write_text(call, length, count, random)
        return "generated text", [{"input_ids": ids} for ids in texts]
    if is_images(sample):
        return "synthetic images", synthesize_images(model, count * len(first), random)
    return "weights", []
