"""A classifier of padded sentences, which is then fine-tuned."""

import torch
import transformers

import tnlayers


def size(model):
    return sum(p.numel() for p in model.parameters())


config = transformers.BertConfig(
    vocab_size=99,
    hidden_size=32,
    intermediate_size=64,
    num_hidden_layers=2,
    num_attention_heads=4,
    max_position_embeddings=32,
)

model = transformers.BertForSequenceClassification(config)
mask = (torch.arange(16) < torch.randint(4, 17, (48, 1))).long()
batch = {
    "input_ids": torch.randint(1, 99, (48, 16)) * mask,
    "attention_mask": mask,
    "labels": torch.randint(2, (48,)),
}
small = tnlayers.compress_model(model, [batch], keep_params=0.7)
small(**batch).loss.backward()
assert all(p.grad is not None for p in small.parameters()) and size(small) <= 0.7 * size(model)
