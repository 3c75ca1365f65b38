"""Small, untrained instances of the architectures of transformers and timm, with their inputs."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

import timm
import torch
import transformers
from transformers.models.auto import modeling_auto

GROUPS = {
    "causal language": ["CAUSAL_LM"],
    "masked language": ["MASKED_LM"],
    "sequence-to-sequence": ["SEQ_TO_SEQ_CAUSAL_LM"],
    "image": ["IMAGE_CLASSIFICATION"],
    "speech": ["SPEECH_SEQ_2_SEQ", "CTC"],
    "detection": ["OBJECT_DETECTION"],
    "timm": [],
}
MOST_PARAMETERS = 6_000_000
VOCABULARY, WIDTH, SIDE = 128, 32, 64
_TIMM_CHANGES = [
    {"depth": 2},
    *(
        {key: (1,) * stages}
        for key in ("depths", "depth", "layers", "num_blocks")
        for stages in (4, 3)
    ),
    {"embed_dim": 96},
    *({key: (32, 64, 128, 128)} for key in ("dims", "embed_dims", "channels")),
]
# A setting whose name matches is lowered to the value.
_SIZES = {
    r"(.*_)?vocab_size(_.*)?": VOCABULARY,
    r"hidden_size|d_model|n_embd|n_embed|dim|emb_dim|d_embed|embed_dim|embedding_(size|dim)"
    r"|word_embed_proj_dim|(en|de)coder_(hidden_size|embed_dim)|lru_width|.*_embedding_size"
    r"|output_hidden_size|pooler_hidden_size|true_hidden_size|intra_bottleneck_size": WIDTH,
    r".*intermediate_size.*|.*ffn_(hidden_size|dim)|d_ff|dff|d_inner|n_inner|hidden_dim"
    r"|feed_forward_size|.*mlp_dim": 2 * WIDTH,
    r"(num|n)_(hidden_|(en|de)coder_)?layers?|(en|de)coder_layers|num_blocks": 2,
    r"(num|n)_((en|de)coder_)?(attention_|key_value_|kv_)?heads?|(en|de)coder_attention_heads"
    r"|num_(en|de)coder_key_value_heads": 2,
    r"(global_|v_|qk_nope_|linear_(key|value)_|swa_)?head_dim|d_kv|d_head|kv_channels"
    r"|(q|kv)_lora_rank|hidden_size_per_layer_input": WIDTH // 2,
    r"qk_rope_head_dim|rotary_dim|(mamba_d|ssm)_state(_size)?|state_size|(mamba_)?chunk_size": 8,
    r"(moe_)?(num|n)_(local_|routed_)?experts|linear_num_(key|value)_heads|zero_expert_num": 4,
    r"num_experts_per_tok(en)?|moe_topk|moe_k|top_k_experts": 2,
    r"n_groups?|topk_group|first_k_dense_replace|num_dense_layers|mamba_n_groups": 1,
    r"max_position_embeddings|n_positions|max_(source|target)_positions|max_seq_len": 64,
    r"image_size": SIDE,
    r"num_queries|num_detection_tokens|num_conv_pos_embeddings": 16,
    r"num_conv_pos_embedding_groups": 2,
    r"mamba_n_heads": 4,
    r"mamba_d_head": WIDTH // 2,
    r"expand": 1,
    r"num_groups": 4,
}
# Settings that some configs leave at `None`, although their models need them.
_REQUIRED = {"head_dim": WIDTH // 2, "num_key_value_heads": 2, "vocab_size": VOCABULARY}
# What these models need beyond that. Most are hybrids, which must keep a block of each kind.
_BOTH_KINDS = {"layer_types": ["linear_attention", "full_attention"]}
_SHARED_BLOCK = {"num_hidden_layers": 3, "layers_block_type": ["linear_attention", *["hybrid"] * 2]}
_SETTINGS: dict[str, dict[str, Any]] = {
    "bailing_hybrid": _BOTH_KINDS,
    "bamba": {"attn_layer_indices": [1]},
    "deepseek_v2": {"num_experts_per_tok": 2},
    "dots1": {"n_routed_experts": 4, "n_shared_experts": 1, "num_experts_per_tok": 2},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]]},
    "granitemoehybrid": _BOTH_KINDS,
    "kimi_linear": _BOTH_KINDS,
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "swin": {"window_size": 2},
    "xlstm": {"qk_dim_factor": 1.0, "hidden_size": 64, "embedding_dim": 64},
    "xmod": {"default_language": "en_XX"},
    "zamba": _SHARED_BLOCK,
    "zamba2": _SHARED_BLOCK,
}


def names(group: str) -> list[str]:
    """Each architecture's config and class; for timm, each family's module."""
    if group == "timm":
        return [module for module in timm.list_modules() if timm.list_models(module=module)]
    found = []
    for kind in GROUPS[group]:
        for key, cls in getattr(modeling_auto, f"MODEL_FOR_{kind}_MAPPING_NAMES").items():
            found.append(f"{key}:{cls if isinstance(cls, str) else cls[0]}")
    return list({name.partition(":")[2]: name for name in reversed(found)}.values())[::-1]


def _timm_size(name: str, **options: Any) -> float:
    with contextlib.suppress(Exception), torch.device("meta"):
        return sum(p.numel() for p in timm.create_model(name, **options).parameters())
    return math.inf


def _timm_examples(module: str) -> Iterator[str]:
    """Two guesses at the smallest model of a family: by its name, and by its parameters."""

    def rank(name: str) -> tuple[int, list[Any]]:
        hints = "test_ zepto atto femto pico nano xx tiny _025 _035 _050 0 xs _t small _s _b1 base"
        place = next((k for k, hint in enumerate(hints.split()) if hint in name), 99)
        return place, [int(digits) for digits in re.findall(r"\d+", name)]

    models = timm.list_models(module=module)
    yield min(models, key=rank)
    yield min(models, key=_timm_size)


def _smaller(config: Any, keeps_depth: bool) -> Any:
    """The same class of config, with each large setting lowered."""
    if config.model_type == "timm_backbone":
        return type(config)(backbone="test_resnet", out_indices=config.out_indices)
    fields = {field.name for field in dataclasses.fields(config)}
    values: dict[str, Any] = {}
    for name in fields & vars(config).keys():
        value = vars(config)[name]
        limit = next((size for key, size in _SIZES.items() if re.fullmatch(key, name)), None)
        if isinstance(value, transformers.PreTrainedConfig):
            values[name] = _smaller(value, keeps_depth)
        elif type(value) is int and limit and value > limit:
            values[name] = min(value, 6) if keeps_depth and "layer" in name else limit
        elif (
            type(value) is int
            and re.search("token_(id|index)|_index$", name)
            and value >= VOCABULARY
        ):
            values[name] = 1
        elif value is None and name in _REQUIRED:
            values[name] = _REQUIRED[name]
        elif name in ("depths", "num_heads", "num_attention_heads") and isinstance(
            value, list | tuple
        ):
            values[name] = [1] * len(value)
        elif (
            name in ("conv_dim", "hidden_sizes")
            and isinstance(value, list | tuple)
            and not keeps_depth
        ):
            values[name] = [min(size, WIDTH) for size in value]
    if "num_key_value_heads" in values and "kv_lora_rank" in values:
        values["head_dim"] = 8
    return type(config)(**values | _SETTINGS.get(config.model_type, {}))


def _inputs(model: Any, group: str) -> Iterator[dict[str, torch.Tensor]]:
    ids = torch.randint(3, VOCABULARY, (8, 16))
    extra = (
        {"decoder_input_ids": ids[:, :8]}
        if getattr(model.config, "is_encoder_decoder", False)
        else {}
    )
    if group in ("image", "detection"):
        yield from ({"pixel_values": torch.randn(4, 3, side, side)} for side in (SIDE, 224))
    elif group != "speech":
        yield {"input_ids": ids} | extra
    else:
        shapes = (8, 2000), (8, 80, 128), (8, 64, 80), (8, 64, 160), (8, 64, 128)
        yield from ({model.main_input_name: torch.randn(shape)} | extra for shape in shapes)


def _timm_options(name: str, options: dict[str, Any]) -> list[dict[str, Any]]:
    """Arguments at which the model is small enough, from the smallest."""
    found = [(_timm_size(name, **options), options)]
    for change in _TIMM_CHANGES:
        least, smallest = found[0]
        if least > MOST_PARAMETERS / 10 and (own := _timm_size(name, **smallest | change)) < least:
            found.insert(0, (own, smallest | change))
    return [given for own, given in found if own <= MOST_PARAMETERS]


def _timm_candidates(name: str) -> Iterator[tuple[Any, Any]]:
    for options in ({"img_size": SIDE}, {}):
        with contextlib.suppress(Exception):
            for smaller in _timm_options(name, {"num_classes": 10} | options):
                model = timm.create_model(name, **smaller)
                channels, side, _ = model.pretrained_cfg["input_size"]
                yield from ((model, torch.randn(2, channels, own, own)) for own in (SIDE, side))


def _candidates(name: str, group: str) -> Iterator[tuple[Any, Any]]:
    if group == "timm":
        for example in _timm_examples(name):
            yield from _timm_candidates(example)
        return
    class_name = name.partition(":")[2]
    for keeps_depth in (False, True):
        with contextlib.suppress(Exception):
            cls = getattr(transformers, class_name)
            config = _smaller(cls.config_class(), keeps_depth)
            with torch.device("meta"):
                size = cls(config).num_parameters()
            if size <= MOST_PARAMETERS:
                model = cls(config)
                yield from ((model, batch) for batch in _inputs(model, group))


@torch.no_grad()
def output_of(model: Any, batch: Any) -> torch.Tensor:
    torch.manual_seed(0)
    output = model(**batch) if isinstance(batch, dict) else model(batch)
    return output if torch.is_tensor(output) else getattr(output, "logits", output[0])


def build(name: str, group: str) -> tuple[Any, Any] | None:
    """A model and a batch on which it gives finite outputs; `None` if no small one was found."""
    torch.manual_seed(0)
    for model, batch in _candidates(name, group):
        with contextlib.suppress(Exception):
            if not output_of(model.eval(), batch).isnan().any():
                return model, batch
    return None
