"""Ranks and widths that quantizers take."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import tnlayers as tl
from tests import models
from tests.helpers import ConvNet, compress, images, mlp, params, tokens, vectors
from tnlayers.compress._methods._protocol import levels_to_offer


def inputs_of(model):
    return {own.in_features for own in model.modules() if isinstance(own, nn.Linear)}


@pytest.mark.parametrize("keep", [0.6, 0.8])
def test_a_language_model_quantizes_in_groups_of_32_as_the_dense_one_does(keep):
    quantization = pytest.importorskip("torchao.quantization")
    model = models.llama(hidden_size=128, intermediate_size=352, tie_word_embeddings=True)
    small = compress(model, tokens(), keep_params=keep, effort="quick")
    assert keep - 0.05 <= params(small) / params(model) <= keep
    assert all(own % 32 == 0 for own in inputs_of(small))
    config = quantization.IntxWeightOnlyConfig(torch.int4, quantization.PerGroup(32))
    quantization.quantize_(small.model.layers, config)
    assert small(tokens(1)[0]).logits.isfinite().all()


def test_a_budget_that_such_groups_rule_out_is_still_met_and_the_report_says_so():
    model, x = mlp((256, 256)), vectors(features=256)
    small = compress(model, x, keep_params=0.2)
    assert tl.report(small).params.kept <= 0.2
    assert any("multiples of 32" in note for note in tl.report(small).skipped)
    with pytest.raises(tl.BudgetError):
        compress(model, x, keep_params=0.2, multiple_of=32)


@pytest.mark.parametrize(
    ("build", "data", "multiple"), [(mlp, vectors, 12), (mlp, vectors, 5), (ConvNet, images, 4)]
)
def test_every_rank_and_width_is_a_multiple_of_what_was_asked(build, data, multiple):
    small = compress(build().eval(), data(), keep_params=0.5, multiple_of=multiple)
    ranks = [torch.tensor(row.rank) for row in tl.report(small).layers if row.rank]
    assert ranks and not any((own % multiple).any() for own in ranks)


@given(st.integers(1, 20000), st.sampled_from([None, 1, 3, 8, 32, 64, 100]))
def test_the_levels_are_few_and_reach_nearly_to_the_top(most, multiple):
    levels = levels_to_offer(most, 10**6, 10**9, multiple)
    assert len(levels) <= 140 and all(own % (multiple or 1) == 0 for own in levels)
    in_groups = [0, *(own for own in levels if multiple or own % 32 == 0)]
    assert most - in_groups[-1] <= max(8 * (multiple or 4), most / 30)
