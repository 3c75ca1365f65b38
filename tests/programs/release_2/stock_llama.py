"""A narrower Llama that transformers opens as an ordinary one."""

import torch
import transformers

import tnlayers

config = transformers.LlamaConfig(
    vocab_size=99,
    hidden_size=32,
    intermediate_size=64,
    num_hidden_layers=2,
    num_attention_heads=4,
    num_key_value_heads=2,
    max_position_embeddings=32,
)

model, ids = transformers.LlamaForCausalLM(config).eval(), torch.randint(99, (24, 16))
small = tnlayers.compress_model(model, [ids], keep_params=0.85, stock=True)
small.save_pretrained("small")
again = transformers.AutoModelForCausalLM.from_pretrained("small")
assert again.config.intermediate_size < 64 and torch.equal(again(ids).logits, small(ids).logits)
