"""Tiny models of the libraries that a compressed model has to live in."""

import tokenizers
import torch
import transformers

from tests.helpers import compress, gpt, tokens

SIZES = {
    "vocab_size": 97,
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}


def llama(**options):
    config = transformers.LlamaConfig(**SIZES | options)
    return transformers.LlamaForCausalLM(config).eval()


def bert(cls=transformers.BertForMaskedLM):
    return cls(transformers.BertConfig(max_position_embeddings=64, **SIZES)).eval()


def t5():
    config = transformers.T5Config(
        vocab_size=97,
        d_model=32,
        d_kv=8,
        d_ff=64,
        num_layers=1,
        num_heads=4,
        decoder_start_token_id=0,
    )
    return transformers.T5ForConditionalGeneration(config).eval()


def tokenizer():
    words = ["[PAD]", "[UNK]", *(f"w{k}" for k in range(95))]
    inner = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({w: k for k, w in enumerate(words)}, "[UNK]")
    )
    inner.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=inner, pad_token="[PAD]", unk_token="[UNK]", model_max_length=32
    )


def sentences(count=64):
    return [" ".join(f"w{k}" for k in torch.randint(95, (5 + n % 9,))) for n in range(count)]


def inputs(model, ids):
    return {"input_ids": ids} | (
        {"decoder_input_ids": ids} if model.config.is_encoder_decoder else {}
    )


def shrunk(model, form="skeleton", **options):
    """Compressed, with its table factorized for sure."""
    table = next(n for n, m in model.named_modules() if m is model.get_input_embeddings())
    batches = [inputs(model, ids) for ids in tokens(2)]
    formats = [form, "narrow"] if form == "skeleton" else form
    options = {"overrides": {table: (form, 12)}, "formats": formats, "keep_params": 0.6} | options
    return compress(model, batches, **options)


@torch.no_grad()
def logits(model):
    ids = torch.arange(1, 25).view(2, 12)
    return model(**inputs(model, ids))[0]


def sentence_model(folder):
    from sentence_transformers import SentenceTransformer

    try:
        from sentence_transformers.sentence_transformer import modules
    except ImportError:  # its place in older versions
        from sentence_transformers import models as modules

    bert(transformers.BertModel).save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    parts = [modules.Transformer(str(folder)), modules.Pooling(32), modules.Dense(32, 48)]
    return SentenceTransformer(modules=parts, device="cpu").eval()


LANGUAGE = {"gpt": gpt, "llama": llama, "bert": bert, "t5": t5}
