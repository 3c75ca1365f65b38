"""Trained models, each compressed as a whole, and how far that moves them on unseen inputs.

`text.safetensors` holds prose from this project's manual, as each model's token ids.
"""

from pathlib import Path

import torch
import torch.nn.functional as F
import transformers
from safetensors.torch import load_file

from tests.helpers import compress
from tests.quality import digits

TEXT = load_file(Path(__file__).with_name("text.safetensors"))


def divergence(dense, other):
    p, q = dense.log_softmax(-1), other.log_softmax(-1)
    return float((p.exp() * (p - q)).sum(-1).mean())


@torch.no_grad()
def convolutional(seed=0):
    """The KL divergence of the digits' classes, at a fifth of the MACs."""
    model, (images, _) = digits.trained(), digits.digits()
    small = compress(model, [images[:1024]], keep_macs=0.2, seed=seed)
    unseen = images[digits.TRAINING :]
    return divergence(model(unseen), small(unseen))


@torch.no_grad()
def encoder(seed=0):
    """The cosine distance of MiniLM's sentence embeddings, at half of the MACs."""

    def embed(model, ids):
        mask = ids != 0
        return (model(ids, mask).last_hidden_state * mask[..., None]).sum(1)

    model = transformers.AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    calibration, unseen = TEXT["sentences"].long().tensor_split([256])
    small = compress(model, calibration.split(32), forward=embed, keep_macs=0.5, seed=seed)
    return float(1 - torch.cosine_similarity(embed(model, unseen), embed(small, unseen)).mean())


@torch.no_grad()
def transformer(seed=0):
    """The cosine distance of DINOv2's embeddings of digits, at 0.4 of the MACs. It is pre-norm."""

    def embed(model, images):
        return model(images).pooler_output

    model = transformers.AutoModel.from_pretrained("facebook/dinov2-small")
    images = F.interpolate(digits.digits()[0][:768], 56, mode="bilinear").expand(-1, 3, -1, -1)
    calibration, unseen = (4 * images - 2).tensor_split([512])
    options = {"keep_macs": 0.4, "formats": ["skeleton", "narrow"], "seed": seed}
    small = compress(model, [calibration], forward=embed, **options)
    return float(1 - torch.cosine_similarity(embed(model, unseen), embed(small, unseen)).mean())


@torch.no_grad()
def language(seed=0):
    """The KL divergence of distilgpt2's next token, at 0.65 of the parameters.

    Its vocabulary is cut to the text's own tokens, which halves the time.
    """
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    vocabulary, windows = TEXT["windows"].long().unique(return_inverse=True)
    rows = model.get_input_embeddings().weight[vocabulary]
    model.resize_token_embeddings(len(rows)).weight.copy_(rows)
    model.generation_config.bos_token_id = None
    calibration, unseen = windows.tensor_split([48])
    small = compress(
        model, [calibration], keep_params=0.65, formats=["skeleton", "narrow"], seed=seed
    )
    return divergence(model(unseen).logits, small(unseen).logits)
