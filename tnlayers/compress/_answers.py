"""The decoder's input, for a Hugging Face encoder-decoder that was given only its encoder's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F

from tnlayers.compress._errors import CompressionError, brief

_LONGEST = 96


def own_answers(model: Any, inputs: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """What the model writes for `inputs`; for one that cannot write, its input once more."""
    config = model.config
    if not (callable(getattr(model, "can_generate", None)) and model.can_generate()):
        if "input_ids" not in inputs:
            return {}
        start = getattr(config, "decoder_start_token_id", None) or 0
        return {"decoder_input_ids": F.pad(inputs["input_ids"][:, :-1], (1, 0), value=start)}
    limits = (
        getattr(config, f"max_{n}", None) for n in ("target_positions", "position_embeddings")
    )
    longest = min([_LONGEST, *(limit // 2 for limit in limits if limit)])
    try:
        ids = model.generate(
            **inputs,
            max_length=longest,
            do_sample=False,
            num_beams=1,
            return_dict_in_generate=True,
        ).sequences
    except Exception as error:
        raise CompressionError(
            f"the calibration has no target for the decoder, and the model could not write one "
            f"({brief(error)}); add 'labels' or 'decoder_input_ids' to each batch"
        ) from error
    ends = model.generation_config.eos_token_id
    is_end = torch.isin(ids, torch.tensor(-1 if ends is None else ends, device=ids.device))
    is_end[:, 0] = False  # Some decoders start on their end token.
    return {"decoder_input_ids": ids, "decoder_attention_mask": (is_end.cumsum(1) == 0).long()}
