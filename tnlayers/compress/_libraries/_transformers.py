"""Hugging Face transformers. Its conventions are recognised by behaviour, not by class."""

from __future__ import annotations

import copy
import functools
import json
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from tnlayers._extras import require
from tnlayers.compress._blame import by_model, is_ours
from tnlayers.compress._calling import Caller, can_generate, for_speed, input_volume, rough_passes
from tnlayers.compress._errors import GenerationError, brief, raise_if_out_of_memory
from tnlayers.compress._libraries._description import (
    Builder,
    ConfigOption,
    Description,
    counts_heads,
    scaled_width,
)
from tnlayers.compress._trees import map_tensors

_LONGEST = 96  # tokens of an answer
_WINDOW = 512
# Any other value could name code to download, or a file to unpickle.
_ATTENTION = (None, "eager", "sdpa", "flex_attention", "flash_attention_2", "flash_attention_3")
_CODE_KEYS = (
    "auto_map",
    "attn_implementation",
    "_attn_implementation",
    "_attn_implementation_internal",
    "experts_implementation",
    "_experts_implementation",
    "_experts_implementation_internal",
)


def describe(model: Any) -> Iterator[Description]:
    if model_class(type(model).__name__) is None:  # It is a part of a model.
        return
    config = json.loads(model.config.to_json_string(use_diff=False))
    config.pop("_name_or_path", None)
    _set_dtypes(config, model)
    configs = {"config.json": config | {"architectures": [type(model).__name__]}}
    if model.can_generate() and getattr(model, "generation_config", None) is not None:
        configs["generation_config.json"] = json.loads(model.generation_config.to_json_string())
    base = {"name": type(model).__name__, "attention": _attention(model.config)}
    yield Description(base, configs)
    if switched := _switched_modes(model, config):
        yield Description(base, configs | {"config.json": configs["config.json"] | switched})


def _set_dtypes(config: dict[str, Any], model: Any) -> None:
    """A config keeps its checkpoint's dtype through a cast, and `from_pretrained` goes by that."""
    config["dtype"] = str(model.dtype).removeprefix("torch.")
    for name in model.config.sub_configs:
        if isinstance(config.get(name), dict):
            config[name]["dtype"] = config["dtype"]


def _switched_modes(model: nn.Module, config: Mapping[str, Any]) -> dict[str, str]:
    """Settings that the modules changed as they ran, without telling the config.

    A model of sparse attention, for one, swaps in full attention when it meets a short input.
    """
    switched = {}
    for name, value in config.items():
        if not isinstance(value, str):
            continue
        held = [vars(module).get(name) for module in model.modules()]
        modes = {own for own in held if isinstance(own, str)}
        if len(modes) == 1 and value not in modes:
            switched[name] = modes.pop()
    return switched


def _attention(config: Any) -> Any:
    """The kind of attention; for a model of several parts, by part."""
    own = config._attn_implementation if config._attn_implementation in _ATTENTION else None
    parts = {name: getattr(config, name, None) for name in config.sub_configs}
    by_part = {name: _attention(part) for name, part in parts.items() if part is not None}
    return {"": own, **by_part} if by_part else own


def _is_known(attention: Any) -> bool:
    if isinstance(attention, dict):
        return all(map(_is_known, attention.values()))
    return attention in _ATTENTION


def _without_code(config: Any) -> Any:
    if isinstance(config, list):
        return [_without_code(value) for value in config]
    if not isinstance(config, dict):
        return config
    if config.keys() == {"__float__"}:  # How transformers writes infinity and NaN.
        return float(config["__float__"])
    return {key: _without_code(value) for key, value in config.items() if key not in _CODE_KEYS}


def model_class(name: Any) -> Any:
    """The class of this name, or `None` if transformers has no such model."""
    transformers = require("transformers")
    cls = getattr(transformers, name, None) if isinstance(name, str) else None
    return cls if isinstance(cls, type) and issubclass(cls, transformers.PreTrainedModel) else None


def builder(description: Description) -> Builder:
    transformers, (base, configs) = require("transformers"), description
    cls = model_class(base["name"])
    if cls is None or not _is_known(base.get("attention")) or description.options:
        raise description.unknown()

    def build() -> nn.Module:
        config = by_model(cls.config_class.from_dict, _without_code(configs["config.json"]))
        config._attn_implementation = base["attention"]
        model = by_model(cls, config)
        if "generation_config.json" in configs:
            settings = configs["generation_config.json"]
            model.generation_config = by_model(transformers.GenerationConfig.from_dict, settings)
        return model

    return build


def _options_of(config: Any, widths: Sequence[int], prefix: str = "") -> Iterator[ConfigOption]:
    values = {name: getattr(config, name, None) for name in config.to_dict()}
    sizes = {value for value in values.values() if type(value) is int and value > 1}

    def scale(value: Any, share: float) -> Any:
        if isinstance(value, list | tuple):
            return [scale(entry, share) for entry in value]
        if value is None or value in widths:
            return scaled_width(value or widths[0], share)
        return value * share * (1 + 1e-9)  # a ratio, whose product is rounded down

    for name, value in values.items():
        entries = value if isinstance(value, list | tuple) and value else [value]
        is_width = all(type(entry) is int and entry in widths for entry in entries)
        ratio = value if isinstance(value, int | float) and not isinstance(value, bool) else 0
        is_ratio = any(ratio * size in widths for size in sizes)
        if hasattr(value, "to_dict"):
            yield from _options_of(value, widths, f"{prefix}{name}.")
        elif is_width or is_ratio or value is None:  # `None` often stands for a default width.
            yield ConfigOption(prefix + name, functools.partial(scale, value))


def config_options(model: Any, widths: Sequence[int]) -> Iterator[ConfigOption]:
    """The settings whose values suggest that they set one of these widths."""
    return _options_of(model.config, widths)


def head_options(model: Any, counts: Collection[int]) -> dict[str, int]:
    """The settings that may be these numbers of heads, with their values."""
    values = model.config.to_dict().items()
    return {k: own for k, own in values if type(own) is int and own in counts and counts_heads(k)}


def _with_depth(name: str, lists: Mapping[str, Any], blocks: int) -> dict[str, Any]:
    return {name: blocks} | {key: own[:blocks] for key, own in lists.items()}


def depth_options(model: Any, blocks: int) -> Iterator[Callable[[int], dict[str, Any]]]:
    """For each setting that may be this number of blocks, the values that give another number."""
    values = model.config.to_dict()
    lists = {k: own for k, own in values.items() if isinstance(own, list) and len(own) == blocks}
    lists = {k: own for k, own in lists.items() if "layer" in k and own == own[:1] * blocks}
    for name, value in values.items():
        if type(value) is int and value == blocks and re.search("layer|depth|block", name):
            yield functools.partial(_with_depth, name, lists)


def refers_to_heads(model: Any) -> bool:
    """Whisper times its words by some heads of its cross-attention, which it knows by number."""
    return bool(getattr(getattr(model, "generation_config", None), "alignment_heads", None))


def _set_values(config: Any, values: Mapping[str, Any]) -> None:
    for path, value in values.items():
        *owners, name = path.split(".")
        by_model(setattr, functools.reduce(getattr, owners, config), name, value)


def build_with(model: Any, values: Mapping[str, Any]) -> nn.Module:
    config = copy.deepcopy(model.config)
    _set_values(config, values)
    return by_model(type(model), config)


def write_config(model: Any, values: Mapping[str, Any]) -> None:
    _set_values(model.config, values)


def takes_tokens(model: nn.Module) -> bool:
    return getattr(model, "main_input_name", None) == "input_ids"


def writes_text(model: Any) -> bool:
    """Whether it is a causal language model."""
    return can_generate(model) and takes_tokens(model) and not model.config.is_encoder_decoder


def random_tokens(model: Any) -> Iterator[dict[str, torch.Tensor]]:
    """Batches of the longest windows that a model of text may take."""
    config = getattr(model, "config", None)
    window = min(getattr(config, "max_position_embeddings", None) or _WINDOW, _WINDOW)
    vocabulary = model.get_input_embeddings().weight.shape[0]
    for length in (window, window - 2):  # Some encoders reserve their first positions.
        ids = torch.randint(vocabulary, (2, length), device="cpu")
        has_decoder = getattr(config, "is_encoder_decoder", False)
        yield {"input_ids": ids} | ({"decoder_input_ids": ids} if has_decoder else {})


def continue_text(
    model: Any, prompts: torch.Tensor, length: int, on_token: Callable[[], object]
) -> torch.Tensor:
    """Sample from a causal language model until each prompt has `length` tokens."""

    def draw(ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """Scores that leave one token. `torch.multinomial` can take longer than the model."""
        on_token()
        shares = scores.softmax(1).cumsum(1)
        token = torch.searchsorted(shares, torch.rand_like(shares[:, :1]) * shares[:, -1:])
        return torch.zeros_like(scores).scatter_(1, token.clamp_max(scores.shape[1] - 1), 1.0)

    # Plain sampling, whatever the model's own settings are: its whole distribution is wanted.
    saved = model.generation_config
    model.generation_config = type(saved)(do_sample=False, pad_token_id=0, use_cache=True)
    try:
        with warnings.catch_warnings():
            # The weights may be on their way to the device of the prompts.
            warnings.filterwarnings("ignore", "You are calling .generate")
            return by_model(
                model.generate,
                prompts,
                attention_mask=torch.ones_like(prompts),
                max_new_tokens=length - prompts.shape[1],
                logits_processor=[draw],
            )
    except Exception as error:
        raise_if_out_of_memory(error)
        if is_ours(error):
            raise
        raise GenerationError(
            f"the model could not write its own calibration text ({brief(error)}); pass calibration"
        ) from error
    finally:
        model.generation_config = saved


def with_decoder_input(call: Caller, batch: Any) -> Any:
    """An encoder-decoder that is given no target is calibrated on its own answers."""
    model: Any = call.model
    has_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
    if call.forward is not None or not has_decoder:
        return batch
    batch = {model.main_input_name: batch} if isinstance(batch, torch.Tensor) else batch
    targets = {"labels", "decoder_input_ids", "decoder_inputs_embeds"}
    if not isinstance(batch, Mapping) or targets & batch.keys() or not input_volume(batch):
        return batch
    inputs = map_tensors(lambda t: t.to(call.device), batch)
    with for_speed(call, None).context(), rough_passes():  # Any likely answer will do.
        answers = _own_answers(model, inputs)
    return {**batch, **map_tensors(lambda t: t.cpu(), answers)}


def _own_answers(model: Any, inputs: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """What the model writes for `inputs`; for one that cannot write, its input once more."""
    config = model.config
    if not can_generate(model):
        if "input_ids" not in inputs:
            return {}
        start = getattr(config, "decoder_start_token_id", None) or 0
        return {"decoder_input_ids": F.pad(inputs["input_ids"][:, :-1], (1, 0), value=start)}
    limits = (
        getattr(config, f"max_{n}", None) for n in ("target_positions", "position_embeddings")
    )
    longest = min([_LONGEST, *(limit // 2 for limit in limits if limit)])
    try:
        ids = by_model(
            model.generate,
            **inputs,
            max_length=longest,
            do_sample=False,
            num_beams=1,
            return_dict_in_generate=True,
        ).sequences
    except Exception as error:
        raise_if_out_of_memory(error)
        if is_ours(error):
            raise
        raise GenerationError(
            f"the calibration has no target for the decoder, and the model could not write one "
            f"({brief(error)}); add 'labels' or 'decoder_input_ids' to each batch"
        ) from error
    ends = model.generation_config.eos_token_id
    is_end = torch.isin(ids, torch.tensor(-1 if ends is None else ends, device=ids.device))
    is_end[:, 0] = False  # Some decoders start on their end token.
    return {"decoder_input_ids": ids, "decoder_attention_mask": (is_end.cumsum(1) == 0).long()}
