"""A fault that is planted in any step comes out as itself: not swallowed, and not the batch's."""

import logging
import pkgutil

import pytest
import timm
import torch
from torch import nn

import tnlayers as tl
from tests.compress.analysis.test_opening import Gated, Wrapper
from tests.compress.fitting.test_gains import deep
from tests.helpers import ConvNet, compress, gpt, images, mlp, snapshot, tokens, vectors
from tnlayers.compress._fitting import _gains
from tnlayers.compress._statistics import _observer


def trained_norms():
    model = ConvNet()
    model(images(1)[0])
    return model.eval()


TASKS = {
    "mlp": lambda: (mlp(), vectors(), {}),
    "distilled": lambda: (mlp(), vectors(), {"distill_steps": 2}),
    "pre-norm": lambda: (deep(), torch.randn(300, 16), {}),
    "many batches": lambda: (deep(), [torch.randn(4, k, 16) for k in range(2, 20)], {}),
    "conv": lambda: (ConvNet(), images(1), {"formats": "cp", "keep_params": 0.5}),
    "host": lambda: (Wrapper(Gated(32, 48)), vectors(), {}),
    "no data": lambda: (trained_norms(), None, {"example_inputs": images(1, 2)[0]}),
    "stock": lambda: (gpt(), tokens(), {"stock": True, "keep_params": 0.9}),
}
# Each of these runs inside a pass of the model, or under an `except`.
PLACES = {
    "_modules._copies:written_by": "mlp",
    "_analysis._opening:_dense_layer": "host",
    "_analysis._reads:_ReadWatcher.call": "mlp",
    "_analysis._trace:Call": "mlp",
    "_calling._macs:passed_on": "mlp",
    "_analysis._dataflow:_Tracer._follow": "mlp",
    "_analysis._survey:Call": "mlp",
    "_methods._narrow._rehearse:unit_index": "mlp",
    "_methods._factorize._rehearse:_as_dense": "mlp",
    "_rehearsal._steady:targets_of": "mlp",
    "_analysis._residual:call_dense": "mlp",
    "_calibration._images:_as_batch": "no data",
    "_libraries._transformers:_set_values": "stock",
    "_statistics._observer:_PendingInput": "mlp",
    "_statistics._observer:Observer._receive": "mlp",
    "_statistics._observer:Observer.watch_input": "many batches",
    "_methods._factorize._estimate:low_rank": "mlp",
    "_fitting._evaluator:call_dense": "mlp",
    "_fitting._tape:_Recorder._add": "mlp",
    "_fitting._tape:Replay._layer": "mlp",
    "_fitting._fit:solve": "mlp",
    "_fitting._gains:_scaled_call": "pre-norm",
    "_search._attribution:call_dense": "pre-norm",
    "_calling._outputs:training_loss": "pre-norm",
    "_calling._loss:_loss_gradient": "pre-norm",
    "_fitting._ranges:working": "conv",
    "_distill._trainee:_call_widened": "distilled",
    "_distill._student:feature_loss": "distilled",
    "_measuring._verify:_require_running": "mlp",
    "_calling._agreement:AgreementSums._sums_of": "mlp",
}


def plant(monkeypatch, place, error):
    def fail(*args, **kwargs):
        raise error

    module, _, path = place.partition(":")
    owner, _, name = path.rpartition(".")
    target = pkgutil.resolve_name(f"tnlayers.compress.{module}:{owner}".rstrip(":"))
    monkeypatch.setattr(target, name, fail)


@pytest.mark.parametrize("place", PLACES)
def test_a_planted_error_is_raised_as_it_is(place, monkeypatch):
    model, data, options = TASKS[PLACES[place]]()
    before = snapshot(model)
    for kind in (KeyError, RuntimeError, ValueError):
        plant(monkeypatch, place, error := kind("planted"))
        with pytest.raises(kind) as caught:
            compress(model, data, inplace=True, **options)
        assert caught.value is error and snapshot(model) == before


@pytest.mark.parametrize("wraps", [False, True])
def test_a_model_that_catches_errors_does_not_hide_ours(wraps, monkeypatch):
    def forward(model, x):
        try:
            return model(x)
        except Exception as error:
            if wraps:
                raise OSError("the user's own words") from error
            return x[:, :10]

    plant(monkeypatch, "_statistics._observer:_PendingInput", KeyError("planted"))
    with pytest.raises(KeyError, match="planted"):
        compress(mlp(), vectors(), forward=forward)


def test_a_wrong_shape_of_ours_is_not_blamed_on_the_batch_that_it_breaks(monkeypatch):
    scaled = _gains._scaled_call
    monkeypatch.setattr(_gains, "_scaled_call", lambda *args: scaled(*args)[1:])
    with pytest.raises(tl.CompressionError, match=r"takes its batch.*fault of tnlayers"):
        compress(deep(), torch.randn(300, 16))


def test_a_wrong_gradient_of_ours_is_not_taken_for_a_model_without_gradients(monkeypatch):
    backward = staticmethod(lambda ctx, gradient: (gradient[1:], None, None))
    monkeypatch.setattr(_observer._Tap, "backward", backward)
    with pytest.raises(RuntimeError, match="invalid gradient"):
        compress(mlp(), vectors())


def test_a_fault_in_one_of_our_layers_does_not_just_leave_it_dense(monkeypatch):
    monkeypatch.setattr(tl.LowRankLinear, "forward", lambda self, x: {}["planted"])
    with pytest.raises(KeyError, match="planted"):
        compress(mlp(), vectors(), formats="lowrank")


@pytest.mark.parametrize("place", ["_saving._save:stored_changes", "_libraries._timm:builder"])
def test_a_fault_in_saving_is_not_taken_for_an_altered_model(place, monkeypatch, tmp_path):
    plant(monkeypatch, place, KeyError("planted"))
    with pytest.raises(KeyError, match="planted"):
        tl.save(timm.create_model("test_resnet"), tmp_path)
    assert not any(tmp_path.iterdir())


class Overwriting(nn.Module):
    def forward(self, x):
        return x.sigmoid().mul_(2)


def test_each_step_that_needs_gradients_says_that_it_was_skipped(tmp_path):
    model, x = nn.Sequential(deep(), Overwriting()), torch.randn(300, 16)
    for _ in range(2):  # A resumed run says so too.
        record = tl.report(compress(model, x, distill_steps=2, resume=tmp_path))
        for step in ("not weighed by gradients", "Gain correction was skipped", "Distillation"):
            assert any(step in own and "inplace operation" in own for own in record.skipped)
    assert "Gain correction was skipped" in str(record) and "Gain correction" in record.to_html()


def test_decisions_are_logged(caplog):
    with caplog.at_level(logging.DEBUG, "tnlayers"):
        compress(mlp(), vectors())
    for decision in ("error compensation is on", "held out", "rehearsed on", "becomes"):
        assert decision in caplog.text
