"""Calling a transformers model as its users do when it writes text: by `generate`."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import torch

from tnlayers.compress._blame import by_model
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._quiet import only_errors_from


def can_generate(model: Any) -> bool:
    return callable(getattr(model, "can_generate", None)) and bool(model.can_generate())


def prompt_of(model: Any, batch: Any, new_tokens: int, most_prompt: int | None = None) -> Any:
    """What `generate` takes of a batch, and leaves room for so many tokens; or else `None`."""
    if not can_generate(model):
        return None
    batch = {model.main_input_name: batch} if isinstance(batch, torch.Tensor) else batch
    if not isinstance(batch, Mapping) or model.main_input_name not in batch:
        return None
    prompt = {key: batch[key] for key in (model.main_input_name, "attention_mask") if key in batch}
    names = "max_target_positions", "max_position_embeddings"
    limit = next(filter(None, (getattr(model.config, own, None) for own in names)), 2**31)
    if new_tokens >= limit:
        return None
    if model.config.is_encoder_decoder:
        return prompt
    length = min(limit - new_tokens, most_prompt or limit)
    return {key: own[:, :length] for key, own in prompt.items()}


def _generate(new_tokens: int, model: Any, prompt: Mapping[str, Any]) -> tuple[torch.Tensor, ...]:
    """The logits of each step. The tokens are fixed, so that all models do the same work."""
    steps: list[torch.Tensor] = []

    def force(ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        steps.append(scores)
        ends = model.generation_config.eos_token_id
        ends = ends if isinstance(ends, list) else [ends]
        token = next(own for own in range(1, scores.shape[1]) if own not in ends)
        forced = torch.full_like(scores, -torch.inf)
        forced[:, token] = 0
        return forced

    # Its warnings are about settings that the user has not chosen.
    with only_errors_from("transformers.generation"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        by_model(
            model.generate,
            **prompt,
            max_new_tokens=new_tokens,
            do_sample=False,
            num_beams=1,
            use_cache=True,
            logits_processor=[force],
        )
    return tuple(steps)


def generating(call: Caller, new_tokens: int) -> Caller:
    """A caller of the same model, whose batches come from `prompt_of`."""
    other = call.on(call.model)
    other.forward = functools.partial(_generate, new_tokens)
    return other
