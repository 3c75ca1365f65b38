"""Calibrate a sentence model through its own encode."""

import tokenizers
import torch
import transformers
from sentence_transformers import SentenceTransformer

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
transformers.BertModel(config).save_pretrained("bert")
words = ["[PAD]", "[UNK]", *(f"w{k}" for k in range(97))]
inner = tokenizers.Tokenizer(
    tokenizers.models.WordLevel({w: k for k, w in enumerate(words)}, "[UNK]")
)
inner.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
transformers.PreTrainedTokenizerFast(
    tokenizer_object=inner, pad_token="[PAD]", unk_token="[UNK]", model_max_length=32
).save_pretrained("bert")
model = SentenceTransformer("bert", device="cpu")
texts = [" ".join(f"w{k}" for k in torch.randint(97, (5 + n % 7,))) for n in range(64)]

lists = [texts[k : k + 8] for k in range(0, 64, 8)]
small = tnlayers.compress_model(
    model, lists, forward=lambda own, batch: own.encode(batch, convert_to_tensor=True)
)
assert size(small) <= 0.75 * size(model) and small.encode(texts).shape == (64, 32)
