"""Resizing a factorized vocabulary."""

import pytest
import torch

import tnlayers as tl
from tests.helpers import factorized, params
from tests.models import LANGUAGE, llama, logits, shrunk


@pytest.mark.parametrize("form", ["skeleton", "lowrank"])
@pytest.mark.parametrize("name", LANGUAGE)
@pytest.mark.slow
def test_resizing_the_vocabulary_keeps_the_old_rows(name, form, tmp_path):
    model = shrunk(LANGUAGE[name](), form)
    before, count, size = logits(model), len(factorized(model)), params(model)
    table = model.resize_token_embeddings(100, pad_to_multiple_of=8)
    assert table is model.get_input_embeddings() and table.weight.shape == (104, 32)
    assert len(factorized(model)) == count and params(model) - size <= 7 * (12 + 33)
    torch.testing.assert_close(logits(model)[..., :97], before)
    tl.save(model, tmp_path)
    assert torch.equal(logits(tl.load(tmp_path)), logits(model))
    assert logits(model).shape[-1] == model.config.vocab_size == 104


def test_a_tensorized_table_is_resized_as_a_dense_one():
    model = tl.factorize(llama(), "tt", rank=4, include="*embed_tokens").eval()
    before = logits(model)
    with pytest.warns(UserWarning, match="dense again"):
        model.resize_token_embeddings(100)
    torch.testing.assert_close(logits(model)[..., :97], before)
