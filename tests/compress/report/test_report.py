import collections
import copy
import dataclasses
import io
import json
import pickle
import re
import sys
import time
from collections import OrderedDict

import pytest
import torch
from matplotlib import pyplot
from torch import nn

import tnlayers as tl
from tests.helpers import ConvNet, compress, error, factorized, images, macs, mlp, params, vectors
from tests.models import llama


def test_the_figures_are_those_of_the_models():
    model, batches = ConvNet().eval(), images()
    small = tl.compress_model(model, batches, keep_macs=0.5, exclude="head", progress=False)
    data = tl.report(small).to_dict()
    assert json.loads(json.dumps(data)) == data
    measures = {
        "params": params,
        "macs": lambda m: macs(m, batches[0][:1]),
        "bytes": lambda m: sum(t.nbytes for t in m.state_dict().values()),
    }
    for key, measure in measures.items():
        assert data[key] == {"before": measure(model), "after": measure(small)}
    assert sum(layer["macs"]["after"] for layer in data["layers"]) == data["macs"]["after"]
    rows = {layer["name"]: layer for layer in data["layers"]}
    assert list(rows) == ["stem", "block.0", "down", "head"]
    assert rows["head"]["reason"] == "excluded by 'head'"
    for name, layer in factorized(small).items():
        assert rows[name]["params"]["after"] == params(layer) and 0 < rows[name]["error"] < 1
    for other in (copy.deepcopy(small), pickle.loads(pickle.dumps(small))):
        assert tl.report(other).to_dict() == data


def test_agreement_is_measured_on_inputs_that_no_fit_saw():
    # Twenty-eight samples can be fitted almost exactly, and say little about 128 features.
    model = nn.Sequential(nn.Linear(128, 128, bias=False))
    small = tl.compress_model(model, [torch.randn(32, 128)], keep_params=0.5, progress=False)
    result, fresh = tl.report(small), torch.randn(500, 128)
    assert result.output_error == pytest.approx(error(small(fresh), model(fresh)), rel=0.2)
    assert any("calibration is small" in warning for warning in result.warnings)


def test_it_warns_of_lost_agreement_only_when_it_is_lost():
    model, x = nn.Sequential(nn.Linear(64, 64, bias=False)), torch.randn(1024, 64)
    ruined = tl.report(tl.compress_model(model, [x], keep_params=0.04, progress=False))
    sound = tl.report(tl.compress_model(mlp(), vectors(), progress=False))
    assert ruined.agreement < 0.5 and "lost most of its agreement" in str(ruined)
    assert sound.agreement > 0.9 and "lost most" not in str(sound)


@pytest.mark.parametrize("slow", ["dense", "compressed"])
def test_it_warns_when_the_result_is_slower(slow, monkeypatch):
    clock = [0.0]

    def forward(model, x):
        clock[0] += 2 if bool(factorized(model)) == (slow == "compressed") else 1
        return model(x)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = tl.report(tl.compress_model(mlp(), vectors(), forward=forward, progress=False))
    assert result.latency_ms.kept == (2 if slow == "compressed" else 0.5)
    assert ("slower than the dense" in str(result)) == (slow == "compressed")


def test_names_stay_text_in_a_terminal_and_in_a_notebook():
    name = "[red]<b>&\x1b[2J:smile:"
    model = nn.Sequential(OrderedDict([(name, nn.Linear(32, 64))]))
    result = tl.report(tl.compress_model(model, vectors(), progress=False))
    result = dataclasses.replace(result, warnings=[name])
    assert str(result).count("[red]<b>&\\x1b[2J:smile:") == 2 and "\x1b" not in str(result)
    for html in (result._repr_html_(), result.to_html()):
        assert html.count("[red]&lt;b&gt;&amp;") == 2 and "<b>&" not in html


def test_the_picture_shows_each_layers_size_time_and_error():
    model = mlp()
    model.add_module("$\\broken{$", nn.Linear(10, 10))
    result = tl.report(tl.compress_model(model, vectors(), keep_params=0.3, progress=False))
    layers, figure = result.layers, result.plot()
    figure.canvas.draw()
    size, clock, share = ([bar.get_width() for bar in axis.patches] for axis in figure.axes[:3])
    curve, marked = (line.get_xydata().tolist() for line in figure.axes[3].lines)
    assert marked == [result.curve.result] and marked[0] in curve and len(curve) > 3
    assert marked[0][0] == pytest.approx(result.params.kept)
    pyplot.close(figure)
    assert size == [row.params.before for row in layers] + [row.params.after for row in layers]
    assert clock[len(layers) :] == [row.latency_ms.after for row in layers] and min(clock) > 0
    assert sum(share) == pytest.approx(100)
    widths = re.findall(r'<b style="width:([\d.]+)%', result.to_html())[::3]
    assert list(map(float, widths)) == pytest.approx(
        [100 * n / max(size) for n in size[4:]], abs=0.06
    )


def test_it_prints_to_a_console_that_knows_few_characters(monkeypatch):
    model = nn.Sequential(
        collections.OrderedDict({"层": nn.Linear(32, 64), "é": nn.Linear(64, 64)})
    )
    record = tl.report(tl.compress_model(model, torch.randn(64, 32), progress=False))
    assert "层" in str(record)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(record, flush=True)
    text = console.buffer.getvalue().decode("cp1252")
    assert "\\u5c42" in text and "é" in text and "-----" in text


def test_a_deep_models_report_leads_with_its_verdict_and_folds_its_blocks():
    record = tl.report(compress(llama(num_hidden_layers=5), [torch.randint(97, (16, 16))]))
    lines = str(record).splitlines()
    assert lines[1].startswith(f"{record.params.kept:.0%} of the parameters")
    assert sum(line.startswith("model.layers.") for line in lines) == 7
    assert "model.layers.4.mlp.up_proj" in record.to_html()
