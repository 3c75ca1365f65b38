"""Small quantized models, and GGUF files that are laid out as llama.cpp's converter does it."""

import copy
import re

import gguf
import torch
import torch.nn.functional as F
from torch import nn

import tnlayers
from tests.models import llama

VOCABULARY = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256))]
_NAMES = {
    "model.embed_tokens": "token_embd",
    "model.norm": "output_norm",
    "lm_head": "output",
    "model.layers": "blk",
    "input_layernorm": "attn_norm",
    "post_attention_layernorm": "ffn_norm",
    "self_attn.o_proj": "attn_output",
    r"self_attn.(\w)_proj": r"attn_\1",
    r"mlp.(\w+)_proj": r"ffn_\1",
}


def language_model(width=64, tied=False, **options):
    """A few of its features are large, as in a trained one, so low rank has something to find."""
    sizes = {"vocab_size": len(VOCABULARY), "hidden_size": width, "intermediate_size": 2 * width}
    model = llama(**sizes | options, num_key_value_heads=2, tie_word_embeddings=tied)
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if "norm" in name:
                parameter.copy_(0.5 + 0.1 * torch.rand(width))[::16] = 6.0
            else:
                parameter.normal_(0, 0.7 * width**-0.5)
    return model.requires_grad_(False)


def texts(count=6):
    return list(torch.randint(3, len(VOCABULARY), (count, 8, 32)))


def tensor_name(name):
    for theirs, ours in _NAMES.items():
        name = re.sub(theirs, ours, name)
    return name


def rotary_order(model, name):
    """llama.cpp pairs neighbouring rows of a head, where transformers pairs its two halves."""
    rows = torch.arange(len(model.get_parameter(name)))
    is_rotated = "q_proj" in name or "k_proj" in name
    return rows.view(-1, 2, model.config.head_dim // 2).mT.flatten() if is_rotated else rows


def write_gguf(model, path, kind="Q4_0", change=None, shard_tensors=0, architecture="llama"):
    """Returns a torch model that has the file's weights. `change` edits the tensors by name."""
    config, kind, rounded = model.config, gguf.GGMLQuantizationType[kind], copy.deepcopy(model)
    writer = gguf.GGUFWriter(path, architecture, split_max_tensors=shard_tensors)
    writer.add_context_length(512)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_tokenizer_model("llama")
    writer.add_token_list(VOCABULARY)
    writer.add_token_types([2, 3, 3] + [6] * 256)
    tensors = {}
    for name, parameter in rounded.named_parameters():
        own = kind if parameter.dim() == 2 else gguf.GGMLQuantizationType.F32
        order = rotary_order(model, name)
        stored = gguf.quantize(parameter[order].float().numpy(), own)
        parameter[order] = torch.from_numpy(gguf.dequantize(stored, own)).to(parameter)
        tensors[tensor_name(name)] = stored, own
    if change is not None:
        change(tensors)
    for name, (stored, own) in tensors.items():
        writer.add_tensor(name, stored, raw_dtype=own)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return rounded


def round_rows(weight, levels=7):
    rows = weight.flatten(1)
    step = rows.abs().amax(1, keepdim=True) / levels
    return ((rows / step).round() * step).view_as(weight)


@torch.no_grad()
def rounded_copy(model, kinds=(nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)):
    result = copy.deepcopy(model)
    for module in result.modules():
        if isinstance(module, kinds):
            module.weight.copy_(round_rows(module.weight))
    return result


def network(width=96):
    layers = nn.Linear(width, width), nn.GELU(), nn.Linear(width, width), nn.GELU()
    return nn.Sequential(*layers, nn.Linear(width, width)).eval().requires_grad_(False)


def near_a_subspace(count=2048, width=96):
    basis = torch.randn(4, width, generator=torch.Generator().manual_seed(1))
    return torch.randn(count, 4) @ basis + 0.1 * torch.randn(count, width)


def correct(quantized, dense, calibration=None, **options):
    options = {"extra_bytes": 0.3, "progress": False} | options
    return tnlayers.correct(quantized, dense, calibration, **options)


@torch.no_grad()
def divergence(dense, other, ids):
    truth, found = (own(ids).logits.float().log_softmax(-1).flatten(0, 1) for own in (dense, other))
    return float(F.kl_div(found, truth, log_target=True, reduction="batchmean"))


def size_on_disk(path):
    return sum(own.stat().st_size for own in (path.iterdir() if path.is_dir() else [path]))
