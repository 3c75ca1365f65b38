"""A causal language model still generates, after a save too."""

import torch
import transformers

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


config = transformers.GPT2Config(
    vocab_size=99, n_positions=32, n_embd=32, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0
)
model, ids = transformers.GPT2LMHeadModel(config).eval(), torch.randint(1, 99, (24, 24))
small = tnlayers.compress_model(model, [{"input_ids": ids, "labels": ids}], keep_params=0.7)
tnlayers.save(small, "small")
texts = [own.generate(ids[:1, :4], max_new_tokens=6) for own in (small, tnlayers.load("small"))]
assert torch.equal(*texts) and size(small) <= 0.7 * size(model)
