"""The report keeps what kind of model it was taken for, and the steps follow that."""

import dataclasses

import pytest

import tnlayers as tl
from tests.helpers import ConvNet, compress, gpt, images, mlp, same_weights, tokens, vectors
from tnlayers.compress._policy import Policy
from tnlayers.compress._steps import _analyse


def test_the_report_keeps_the_policy_through_a_save(tmp_path):
    tl.save(compress(gpt(), tokens()), tmp_path)
    text, other = (tl.report(own).policy for own in (tl.load(tmp_path), compress(mlp(), vectors())))
    assert text["is_language_model"] and text["reads_text"] and not text["compensates"]
    assert other == dataclasses.asdict(Policy()) and text["gain_steps"] > 0 == other["gain_steps"]


@pytest.mark.parametrize(
    "change",
    [{"compensates": False}, {"unseen_damping": 0.5}, {"moment_rows": 64}, {"fit_effort": 0.01}],
    ids=str,
)
def test_a_setting_reaches_the_result(change, monkeypatch):
    model, batches, options = ConvNet(), images(), {"keep_params": 0.4, "formats": "cp"}
    usual = compress(model, batches, **options)
    monkeypatch.setattr(_analyse, "decide_policy", lambda *args: Policy(**change))
    assert not same_weights(usual, compress(model, batches, **options))
