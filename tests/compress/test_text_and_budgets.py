"""What is gathered and reported for language models, encoders and second budgets."""

import math

import pytest
import torch
import torch.nn.functional as F
from tnlayers.compress._ranks import _estimate
from torch import nn

import tnlayers as tl
from tests.helpers import compress
from tests.shipping.models import llama
from tnlayers.compress._calibration._novelty import excess_leverage
from tnlayers.compress._calling._precision import WidenedProducts
from tnlayers.compress._statistics import _collect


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


def test_a_second_budget_gathers_and_estimates_nothing_anew(tmp_path, monkeypatch):
    model, batches = llama(), list(torch.randint(97, (4, 4, 16)))
    options = {"formats": ["skeleton", "narrow"], "resume": tmp_path}
    compress(model, batches, keep_params=0.8, **options)
    monkeypatch.setattr(_collect, "_feed", None)
    monkeypatch.setattr(_estimate, "_estimate", None)
    assert 0.6 < tl.report(compress(model, batches, keep_params=0.7, **options)).params.kept <= 0.7


def test_samples_whose_rows_are_alike_count_for_less():
    independent = list(torch.randn(16, 200, 32))
    alike = list(torch.randn(16, 1, 32) + 0.1 * torch.randn(16, 200, 32))
    assert excess_leverage(independent) < 0.1 and excess_leverage(alike) > 1


def test_widened_products_give_half_precision_results():
    x, weight = torch.randn(8, 64).bfloat16(), torch.randn(16, 64).bfloat16()
    with WidenedProducts():
        y = F.linear(x, weight)
    torch.testing.assert_close(y, (x.double() @ weight.double().T).bfloat16())


def test_convolutions_of_two_widths_on_one_input_get_their_gradients():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.narrow, self.wide = nn.Conv2d(32, 16, 1), nn.Conv2d(32, 64, 1)

        def forward(self, x):
            return torch.cat([self.narrow(x), self.wide(x)], 1).tanh().mean((2, 3))

    warnings = tl.report(compress(Branches(), list(torch.randn(8, 8, 32, 6, 6)))).warnings
    assert not any("gradient" in warning for warning in warnings)


def test_a_deep_models_report_leads_with_its_verdict_and_folds_its_blocks():
    record = tl.report(compress(llama(num_hidden_layers=5), [torch.randint(97, (16, 16))]))
    lines = str(record).splitlines()
    assert lines[1].startswith(f"{record.params.kept:.0%} of the parameters")
    assert sum("model.layers." in line for line in lines) == 7
    assert "model.layers.4.mlp.up_proj" in record.to_html()
