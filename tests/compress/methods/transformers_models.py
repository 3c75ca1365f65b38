"""Tiny transformers of many kinds, whose weights are large enough for every part to matter."""

import timm
import torch
import transformers

from tests import models
from tests.helpers import gpt, tokens

TEXT = models.SIZES | {"pad_token_id": 0, "bos_token_id": 0, "eos_token_id": 0}


def lively(model):
    for name, parameter in model.named_parameters():
        if parameter.dim() == 2:
            parameter.data.normal_(std=0.15)
        elif name.endswith("bias"):
            parameter.data.normal_(std=0.1)
    return model.eval()


def causal(kind, **options):
    config = transformers.AutoConfig.for_model(kind, **TEXT | options)
    return transformers.AutoModelForCausalLM.from_config(config)


def whisper():
    sizes = {"d_model": 32, "encoder_ffn_dim": 64, "decoder_ffn_dim": 64, "num_mel_bins": 8}
    counts = {f"{part}_layers": 2 for part in ("encoder", "decoder")}
    counts |= {f"{part}_attention_heads": 4 for part in ("encoder", "decoder")}
    config = transformers.WhisperConfig(
        **sizes | counts,
        **{f"{name}_token_id": 0 for name in ("pad", "bos", "eos")},
        vocab_size=97,
        max_source_positions=12,
        max_target_positions=40,
        decoder_start_token_id=1,
        suppress_tokens=None,
        begin_suppress_tokens=None,
    )
    return transformers.WhisperForConditionalGeneration(config)


def speech():
    return [{"input_features": torch.randn(8, 8, 24), "decoder_input_ids": x} for x in tokens()]


def pictures():
    return [torch.randn(48, 3, 32, 32)]


def vit(heads):
    return timm.create_model("test_vit", img_size=32, depth=2, embed_dim=48, num_heads=heads)


MODELS = {
    "bert": (models.bert, tokens),
    "gpt2": (gpt, tokens),
    "llama": (lambda: causal("llama", num_key_value_heads=2), tokens),
    "qwen3": (lambda: causal("qwen3", num_key_value_heads=2, head_dim=16), tokens),
    "neox": (lambda: causal("gpt_neox"), tokens),
    "whisper": (whisper, speech),
    "vit": (lambda: vit(4), pictures),
    "vit of three heads": (lambda: vit(3), pictures),
}


@torch.no_grad()
def output(model, batch):
    found = model(**batch) if isinstance(batch, dict) else model(batch)
    return getattr(found, "logits", found)


def written(model, batch, **options):
    """The logits of the steps of `generate`."""
    prompt = batch["input_features"] if isinstance(batch, dict) else batch[:, :6]
    found = model.generate(
        prompt[:2],
        max_new_tokens=5,
        min_new_tokens=5,
        output_logits=True,
        return_dict_in_generate=True,
        **options,
    )
    return torch.stack(found["logits"])


def check_life_cycle(model, small, batch, folder):
    """It saves, loads, pickles, decompresses and generates as the same function."""
    import tnlayers as tl

    expected = output(small, batch)
    tl.save(small, folder / "ours")
    torch.save(small, folder / "pickled.pt")
    others = [tl.load(folder / "ours"), torch.load(folder / "pickled.pt", weights_only=False)]
    if hasattr(small, "save_pretrained"):
        small.save_pretrained(folder / "theirs")
        others.append(type(model).from_pretrained(folder / "theirs"))
    for other in others:
        dense = tl.decompress(other)
        assert repr(dense) == repr(model)
        torch.testing.assert_close(output(other, batch), expected)
        torch.testing.assert_close(output(dense, batch), expected, atol=1e-4, rtol=1e-4)
    if getattr(model, "can_generate", bool)():
        for options in ({}, {"num_beams": 2}):
            torch.testing.assert_close(
                written(small, batch, **options),
                written(dense, batch, **options),
                atol=1e-4,
                rtol=1e-4,
            )
