"""What the report says of a language model."""

import math

import pytest
import torch

import tnlayers as tl
from tests.helpers import compress
from tests.models import llama


def test_the_reported_perplexity_is_that_of_the_two_models():
    model, text = llama(), torch.randint(97, (1, 24))
    small = compress(model, [text.repeat(4, 1)] * 8, keep_params=0.6)
    language = tl.report(small).language
    for key, own in (("perplexity_before", model), ("perplexity_after", small)):
        assert language[key] == pytest.approx(
            math.exp(own(text, labels=text).loss.item()), rel=1e-3
        )
    # One text says little of the others, which the report has to show.
    assert language["broad_divergence"] > 2 * language["divergence"]
