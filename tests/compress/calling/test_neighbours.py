import pytest
import torch
import transformers

import tnlayers as tl
from tests import models
from tests.compress.methods.transformers_models import lively
from tests.helpers import compress, gpt, tokens
from tnlayers.compress._calling import embeddings_in, neighbours_kept


def test_it_is_the_share_of_the_ten_nearest_that_the_dense_index_still_gives():
    dense = torch.randn(50, 16)
    other = dense + 0.5 * torch.randn(50, 16)

    def nearest(query, k):
        cosines = {j: float(torch.cosine_similarity(query, dense[j], 0)) for j in range(50)}
        return set(sorted(cosines.keys() - {k}, key=cosines.get)[-10:])

    kept = sum(len(nearest(dense[k], k) & nearest(other[k], k)) for k in range(50)) / 500
    pairs = list(zip(dense.split(20), other.split(20), strict=True))
    assert neighbours_kept(pairs) == pytest.approx(kept)
    assert neighbours_kept(pairs[:1]) is None


def test_a_text_is_the_mean_of_its_own_tokens():
    states, mask = torch.randn(2, 3, 16), torch.tensor([[1, 1, 0], [1, 1, 1]])
    found = embeddings_in([states[mask.bool()]], {"attention_mask": mask}, 2)
    torch.testing.assert_close(found, torch.stack([states[0, :2].mean(0), states[1].mean(0)]))


def test_only_an_embedding_model_has_them_in_its_report():
    model, batches = lively(models.bert(transformers.BertModel)), tokens(100)
    mild, harsh = (tl.report(compress(model, batches, keep_params=own)) for own in (0.9, 0.3))
    assert harsh.neighbours < mild.neighbours <= 1 and "Nearest neighbours kept" in str(mild)
    assert tl.report(compress(gpt(), tokens())).neighbours is None
