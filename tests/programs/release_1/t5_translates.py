"""An encoder-decoder, calibrated with its labels."""

import torch
import transformers

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


config = transformers.T5Config(
    vocab_size=99, d_model=32, d_kv=8, d_ff=64, num_layers=1, num_heads=4, decoder_start_token_id=0
)
model, ids = transformers.T5ForConditionalGeneration(config).eval(), torch.randint(2, 99, (24, 12))
small = tnlayers.compress_model(model, [{"input_ids": ids, "labels": ids}], keep_params=0.8)
assert size(small) <= 0.8 * size(model) and len(small.generate(ids[:2], max_new_tokens=4)) == 2
