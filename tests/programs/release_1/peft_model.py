"""Compress a model that has its adapters on, save it, and load it into a fresh one."""

import peft
import torch
import transformers

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


config = transformers.LlamaConfig(
    vocab_size=99,
    hidden_size=32,
    intermediate_size=64,
    num_hidden_layers=2,
    num_attention_heads=4,
    num_key_value_heads=2,
    max_position_embeddings=32,
)


def build():
    lora = peft.LoraConfig(r=4, target_modules=["q_proj", "v_proj"], init_lora_weights=False)
    return peft.get_peft_model(transformers.LlamaForCausalLM(config), lora).eval()


model, ids = build(), torch.randint(99, (24, 16))
small = tnlayers.compress_model(model, [{"input_ids": ids}], keep_params=0.7)
tnlayers.save(small, "small")
again = tnlayers.load("small", model=build())
assert torch.equal(again(input_ids=ids).logits, small(input_ids=ids).logits)
assert size(again) <= 0.7 * size(model)
