"""`runtime=`, and the speed of `generate`: what is timed, and what the report then says."""

import dataclasses

import onnxruntime
import pytest
import torch
import transformers
from torch import nn

import tnlayers as tl
from tests import models
from tests.compress.methods.transformers_models import MODELS, lively
from tests.helpers import ConvNet, compress, factorized, gpt, images, mlp, tokens, vectors
from tnlayers.compress._costs import Stopwatch
from tnlayers.compress._steps import _calibrate

pytestmark = pytest.mark.slow


@pytest.mark.usefixtures("runtime_clock")
def test_a_form_that_is_slow_in_the_runtime_is_avoided_under_a_budget_of_size():
    model, x = mlp((128, 128, 128)), vectors(features=128, rank=40)
    options = {"keep_params": 0.6, "formats": ["skeleton", "lowrank"]}
    kinds = [
        {type(own) for own in factorized(compress(model, x, runtime=own, **options)).values()}
        for own in ("torch", "onnx")
    ]
    assert kinds == [{tl.SkeletonLinear}, {tl.LowRankLinear}]


@pytest.mark.parametrize("runtime", ["onnx", "onnx-int8"])
def test_the_report_has_the_agreement_that_the_exported_file_has(runtime, tmp_path):
    model, batches = lively(models.bert(transformers.BertForTokenClassification)), tokens(16)
    small = compress(model, batches, keep_macs=0.6, runtime=runtime, effort="quick")
    report = tl.report(small)
    assert not [own for own in report.warnings if "failed" in own]
    assert "ONNX Runtime" in report.device and "dense model there" in str(report)
    tl.export(small, tmp_path / "small.onnx", batches, int8=runtime == "onnx-int8")
    ids, session = torch.cat(tokens(16)), onnxruntime.InferenceSession(tmp_path / "small.onnx")
    types = torch.ones_like(ids) * (torch.arange(24) > 12)
    inputs = {"input_ids": ids, "attention_mask": torch.ones_like(ids), "token_type_ids": types}
    (found,) = session.run(None, {name: own.numpy() for name, own in inputs.items()})
    same = (model(**inputs).logits.argmax(2) == torch.from_numpy(found).argmax(2)).float().mean()
    assert report.runtime["agreement"] == pytest.approx(float(same), abs=0.06)
    assert report.runtime["dense_agreement"] >= (1 if runtime == "onnx" else 0.9)
    tl.save(small, tmp_path / "saved")
    assert tl.report(tl.load(tmp_path / "saved")).runtime == report.runtime


def test_convolutions_are_priced_and_judged_with_static_int8():
    small = compress(
        ConvNet().eval(), images(), keep_macs=0.6, runtime="onnx-int8", formats=["cp", "narrow"]
    )
    report = tl.report(small)
    assert report.macs.kept <= 0.6 and report.runtime["dense_agreement"] > 0.5


@pytest.mark.usefixtures("runtime_clock")
def test_heads_and_branches_compete_where_time_is_the_budget():
    model = lively(models.llama())
    model.model.layers[1].mlp.down_proj.weight.data.zero_()
    model.model.layers[0].self_attn.o_proj.weight.data[:, 8:] = 0
    small = compress(model, tokens(8), keep_latency=0.66, runtime="onnx", multiple_of=8)
    assert {"heads", "branches"} <= {row.format for row in tl.report(small).layers}


class Untraceable(nn.Sequential):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


def test_a_model_that_does_not_export_is_refused_before_the_long_work(monkeypatch):
    monkeypatch.setattr(_calibrate, "collect_statistics", None)
    with pytest.raises(tl.CompressionError, match="needs the dense model to run in ONNX Runtime"):
        compress(Untraceable(*mlp()), vectors(), runtime="onnx")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runtime": "tensorrt"}, "runtime must be one of 'torch', 'onnx', 'onnx-int8'"),
        ({"multiple_of": 0}, "multiple_of must be a whole number"),
        ({"example_inputs": {"max_new_tokens": 0}}, "max_new_tokens must be a whole number"),
        ({"example_inputs": {"max_new_tokens": 4}}, "this Sequential cannot"),
        ({"overrides": {"0": ("heads", 2)}}, "cannot force 'heads'"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(tl.CompressionError, match=message):
        compress(mlp(), vectors(), **options)


def test_the_report_of_a_model_that_generates_has_that_speed():
    report = tl.report(compress(gpt(), tokens()))
    assert report.generation["new_tokens"] == 8 and "Generation" in str(report)
    assert tl.report(compress(mlp(), vectors())).generation is None


@pytest.mark.parametrize("name", ["whisper", "llama"])
def test_a_model_s_own_max_length_gives_no_warning_at_each_timing(name, monkeypatch, caplog):
    caplog.set_level("WARNING", "transformers")  # The command line lowers it for good.
    build, data = MODELS[name]
    model, logged = lively(build()), []
    model.generation_config.max_length = 20
    logger = transformers.generation.utils.logger
    monkeypatch.setattr(logger, "handle", lambda record: logged.append(record.getMessage()))
    small = compress(model, data(), example_inputs={"max_new_tokens": 6}, effort="quick")
    assert tl.report(small).generation["new_tokens"] == 6
    assert not [own for own in logged if "max_length" in own]
    logger.warning("The user's own calls still warn.")
    assert logged[-1] == "The user's own calls still warn."


@pytest.mark.parametrize("runtime", ["torch", "onnx"])
def test_when_generate_is_timed_the_decoder_counts_once_for_each_token(runtime, monkeypatch):
    build, data = MODELS["whisper"]
    times, real = {}, Stopwatch.by_layer

    def by_layer(self, *args):
        times.update(found := real(self, *args))
        return found

    monkeypatch.setattr(Stopwatch, "by_layer", by_layer)
    monkeypatch.setattr(Stopwatch, "_seconds", lambda self, _, rivals, *a: [1] * (1 + len(rivals)))
    options = {"example_inputs": {"max_new_tokens": 6}, "runtime": runtime, "effort": "quick"}
    report = tl.report(
        compress(lively(build()), data(), keep_macs=0.7, formats="narrow", **options)
    )
    calls = {layer.name.removeprefix("model."): own[0] for layer, own in times.items()}
    assert calls["decoder.layers.0.fc1"] == 6
    assert calls["encoder.layers.0.fc1"] == calls["decoder.layers.0.encoder_attn.k_proj"] == 1
    assert report.generation["ms"] == dataclasses.asdict(report.latency_ms)
    assert report.latency_input.startswith("generating 6 tokens")
