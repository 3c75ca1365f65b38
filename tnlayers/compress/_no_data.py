"""Calibration for a model that came with none: its own text, or synthetic images."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tnlayers.compress import _batches, _images
from tnlayers.compress._batches import Caller
from tnlayers.compress._errors import CompressionError, brief
from tnlayers.compress._run import Run

_WINDOW = 512
_WRITTEN_AT_ONCE = 64
_MOST_TOKENS = 40_000
_IMAGE_SIDES = (224, 32, 28, 64, 96, 128, 256, 299, 384)


def writes_text(model: Any) -> bool:
    can_generate = callable(getattr(model, "can_generate", None)) and model.can_generate()
    takes_ids = getattr(model, "main_input_name", None) == "input_ids"
    return bool(can_generate and takes_ids and not model.config.is_encoder_decoder)


def _guesses(model: Any) -> Iterator[Any]:
    config = getattr(model, "config", None)
    if getattr(model, "main_input_name", None) == "input_ids":
        window = min(getattr(config, "max_position_embeddings", None) or _WINDOW, _WINDOW)
        for length in (window, window - 2):  # Some encoders reserve their first positions.
            ids = torch.randint(
                model.get_input_embeddings().weight.shape[0], (2, length), device="cpu"
            )
            decoder = (
                {"decoder_input_ids": ids} if getattr(config, "is_encoder_decoder", False) else {}
            )
            yield {"input_ids": ids, **decoder}
        return
    kinds = (nn.Linear, nn.modules.conv._ConvNd, nn.Embedding)
    first = next(
        (m for m in model.modules() if isinstance(m, kinds) or hasattr(m, "in_channels")), None
    )
    dtype = next(p.dtype for p in model.parameters())
    if isinstance(first, nn.Linear):
        yield torch.randn(8, first.in_features, dtype=dtype, device="cpu")
    stated = (getattr(model, "pretrained_cfg", None) or {}).get("input_size", ())[1:]
    stated = stated or getattr(config, "image_size", None) or getattr(model, "image_size", None)
    sizes = [(s, s) if isinstance(s, int) else tuple(s) for s in (stated, *_IMAGE_SIDES) if s]
    channels: Any = getattr(first, "in_channels", None)
    for size in sizes if isinstance(channels, int) else ():
        yield torch.randn(8, channels, *size, dtype=dtype, device="cpu")


def guess_input(call: Caller) -> Any:
    """A batch that the model accepts, judged by its config or its first layer; or `None`."""
    for batch in () if call.forward is not None else _guesses(call.model):
        try:
            call(batch)
        except CompressionError:
            continue
        return batch
    return None


def _write_text(run: Run, length: int, count: int) -> list[torch.Tensor]:
    model: Any = run.call.model
    vocabulary = model.get_input_embeddings().weight.shape[0]
    # Every text starts on a random token, for variety; half have the model's start token first.
    prompts = torch.randint(vocabulary, (count, 2), generator=run.generator, device="cpu")
    start = model.generation_config.bos_token_id
    if start is not None and start < vocabulary:
        prompts[::2, 0] = start
    # Plain sampling, whatever the model's own settings are: its whole distribution is wanted.
    settings = type(model.generation_config)(
        do_sample=True, top_k=0, pad_token_id=0, use_cache=True
    )
    saved, model.generation_config = model.generation_config, settings
    texts = list(prompts.split(_WRITTEN_AT_ONCE))
    stages = [(k, end) for k in range(len(texts)) for end in range(3, length + 1)]
    ticks = run.progress.track(stages, "Writing calibration text")

    def tick(ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        next(ticks, None)
        return scores

    try:
        for k, ids in enumerate(texts if length > 2 else ()):
            ids = ids.to(run.call.device)
            texts[k] = model.generate(
                ids,
                attention_mask=torch.ones_like(ids),
                max_new_tokens=length - 2,
                logits_processor=[tick],
            ).cpu()
    except Exception as error:
        raise CompressionError(
            f"the model could not write its own calibration text ({brief(error)}); pass calibration"
        ) from error
    finally:
        model.generation_config = saved
    next(ticks, None)
    return [ids[:, :length] for ids in texts]


def synthesize(run: Run, count: int) -> tuple[str, list[Any]]:
    """The kind of made-up calibration that suits this model, and about `count` samples of it."""
    assert run.probe is not None
    example, model = run.probe.traced, run.call.model
    tensors = list(_batches.tensors_in(example))
    if writes_text(model) and run.call.forward is None:
        ids = example.get("input_ids", tensors[0]) if isinstance(example, Mapping) else tensors[0]
        length = ids.shape[-1]
        texts = _write_text(run, length, max(min(count, _MOST_TOKENS // length), 2))
        return "generated text", [{"input_ids": ids} for ids in texts]
    if _batches.is_images(example):

        def wrap(images: torch.Tensor) -> Any:
            return _batches.map_tensors(lambda like: images.to(like.dtype), example)

        size = 16 if run.probe.separable else len(tensors[0])
        count *= len(tensors[0])
        return "synthetic images", _images.synthesize(run, wrap, tensors[0].shape[1:], count, size)
    return "weights", []
