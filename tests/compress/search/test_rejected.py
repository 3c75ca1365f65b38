"""Why a layer stayed dense, with numbers."""

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import compress, params


def with_spectrum(values):
    layer = nn.Linear(len(values), len(values), bias=False)
    layer.weight.data = torch.linalg.qr(torch.randn(len(values), len(values)))[0] * values
    return layer


class Parallel(nn.ModuleList):
    def forward(self, x):
        return torch.cat([layer(x) for layer in self], 1)


def test_the_rejected_choice_saves_and_loses_what_the_report_says():
    falling = 0.6 ** torch.arange(32.0)
    model = Parallel([with_spectrum(falling), with_spectrum(torch.ones(32))])
    x, options = torch.randn(8000, 32), {"formats": ["lowrank"], "multiple_of": 1}
    small = compress(model, x, keep_params=0.62, **options)
    row = tl.report(small).layers[1]
    rank = row.rejected["rank"]
    assert row.format == "dense" and f"lowrank at {rank} would save" in row.reason
    assert row.rejected["saving"] == pytest.approx((32 * 32 - 64 * rank) / params(model))
    # On white inputs, a rank loses the squares of the singular values that it drops.
    truth = (32 - rank) / falling[small[0].rank :].square().sum()
    assert row.rejected["loss"] == pytest.approx(truth, rel=0.25)


def test_a_single_output_cannot_be_factorized():
    model = nn.Sequential(nn.Linear(64, 64), nn.LayerNorm(64), nn.Linear(64, 1))
    chain = nn.Sequential(nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    for own, formats in ((model, None), (chain, None), (chain, ["lowrank"])):
        x = torch.randn(500, 2) @ torch.randn(2, 64)
        reason = tl.report(compress(own, x, keep_params=0.2, formats=formats)).layers[-1].reason
        assert reason.startswith(("its matrix has rank 1", "no format saves"))


def test_one_dense_layer_among_forty_is_named_and_explained():
    spectra = [torch.ones(16) if k == 17 else 0.1 ** torch.arange(16.0) for k in range(40)]
    model = Parallel(map(with_spectrum, spectra))
    found = tl.report(compress(model, torch.randn(600, 16), keep_params=0.4, formats=["lowrank"]))
    assert [own.name for own in found.layers if own.reason] == ["17"]
    assert "'17' is dense; cheaper to save elsewhere: lowrank at" in " ".join(str(found).split())
    assert "17&#x27; is dense" in found.to_html()
