"""Compress the fused experts of a Mixtral."""

import torch
import transformers

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


config = transformers.MixtralConfig(
    vocab_size=99,
    hidden_size=32,
    intermediate_size=48,
    num_hidden_layers=1,
    num_attention_heads=4,
    num_key_value_heads=2,
    num_local_experts=4,
    router_jitter_noise=0.1,
)
model, ids = transformers.MixtralForCausalLM(config).eval(), torch.randint(99, (24, 16))
small = tnlayers.compress_model(model, [ids], keep_params=0.7, include="*.experts")
tnlayers.save(small, "small")
again = transformers.AutoModelForCausalLM.from_pretrained("small")
assert size(again) <= 0.7 * size(model) and torch.equal(again(ids).logits, small(ids).logits)
