"""`tnlayers export`, and the graphs that torch's own tools make of the layers."""

import math

import numpy as np
import onnx
import onnxruntime
import pytest
import timm
import torch
from PIL import Image
from torch import nn

import tnlayers as tl
from tests.helpers import ConvNet, compress, error, gpt, images, mlp, snapshot
from tests.models import logits, shrunk
from tests.nn.cases import ALL
from tnlayers import cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def floats_in(path):
    graph = onnx.load(path).graph
    constants = [a.t for node in graph.node if node.op_type == "Constant" for a in node.attribute]
    tensors = [t for t in (*graph.initializer, *constants) if t.data_type == onnx.TensorProto.FLOAT]
    return sum(math.prod(tensor.dims) for tensor in tensors if tensor.dims)


def run(path, **inputs):
    feed = {name: value.numpy() for name, value in inputs.items()}
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(None, feed)[0])


@pytest.mark.parametrize("case", ALL, ids=str)
def test_fx_traces_a_layer_alone_and_in_a_model(case):
    layer, x = case.layer(), case.input()
    model = nn.Sequential(layer, nn.ReLU())
    traced = torch.fx.symbolic_trace(model)
    torch.testing.assert_close(traced(x), model(x))
    assert set(traced.parameters()) == set(model.parameters())
    torch.testing.assert_close(torch.fx.symbolic_trace(layer)(x), layer(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: tl.TTLinear(256, 256, rank=8),
        lambda: tl.TTLinear(768, 3072, rank=4),
        lambda: tl.CPLinear(64, 64, rank=8),
        lambda: tl.TRLinear(256, 256, rank=4),
        lambda: tl.TuckerEmbedding(256, 32, rank=4),
        lambda: tl.TRConv2d(8, 8, 3, rank=3),
    ],
)
def test_a_graph_holds_no_more_numbers_than_its_layer(build, tmp_path):
    layer = build().eval()
    x = {
        nn.Linear: lambda: torch.randn(3, layer.in_features),
        nn.Embedding: lambda: torch.arange(3),
        nn.Conv2d: lambda: torch.randn(3, 8, 5, 5),
    }[layer.dense_type]()
    path = tmp_path / "layer.onnx"
    torch.onnx.export(
        layer, (x,), path, dynamic_shapes=[{0: "n"}], input_names=["x"], verbose=False
    )
    assert floats_in(path) <= sum(p.numel() for p in layer.parameters())
    assert error(run(path, x=x[:2]), layer(x[:2])) < 1e-5


@pytest.mark.slow
def test_a_language_model_takes_any_batch_and_length_and_stores_its_table_once(tmp_path, capsys):
    model, path = shrunk(gpt()), tmp_path / "out" / "model.onnx"
    tl.save(model, tmp_path / "small")
    assert cli.main(["export", str(tmp_path / "small"), "-o", str(path)]) == 0
    assert f"Size: {path.stat().st_size / 1e6:.3g} MB" in capsys.readouterr().out
    ids = torch.arange(1, 25).view(2, 12)
    assert (
        error(run(path, input_ids=ids, attention_mask=torch.ones_like(ids)), logits(model)) < 1e-5
    )
    assert floats_in(path) <= model.num_parameters() + 8 and list(path.parent.iterdir()) == [path]


@pytest.mark.slow
def test_static_int8_of_an_image_model(tmp_path):
    model = timm.create_model("test_resnet", pretrained_cfg_overlay={"input_size": (3, 32, 32)})
    model = tl.factorize(model, keep_params=0.7).eval()
    tl.save(model, tmp_path / "small")
    (tmp_path / "photos").mkdir()
    pixels = np.random.default_rng(0).integers(256, size=(20, 32, 32, 3), dtype=np.uint8)
    for k, array in enumerate(pixels):
        Image.fromarray(array).save(tmp_path / "photos" / f"{k}.png")
    path = tmp_path / "model.onnx"
    options = ["--int8", "--calibration", str(tmp_path / "photos")]
    assert cli.main(["export", str(tmp_path / "small"), "-o", str(path), *options]) == 0
    x = torch.from_numpy(pixels[:5]).permute(0, 3, 1, 2) / 127.5 - 1
    assert 0 < error(run(path, input=x.contiguous()), model(x)) < 0.2
    assert floats_in(path) < 0.1 * sum(p.numel() for p in model.parameters())


@pytest.mark.slow
def test_a_graph_that_differs_from_the_model_is_not_written(tmp_path):
    class Exporting(nn.Module):
        def forward(self, x):
            return x + torch.compiler.is_exporting()

    with pytest.raises(tl.CompressionError, match="differs from the model"):
        tl.export(mlp().append(Exporting()), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [("-o model.txt", "ends in .onnx"), ("-o model.onnx --generate", "name a folder")],
)
def test_a_mistake_is_named_before_the_model_is_read(words, message, capsys):
    assert cli.main(["export", "./missing", *words.split()]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_model_of_ones_own_class_is_exported_in_python_and_left_as_it_is(tmp_path, capsys):
    model, x = compress(ConvNet(), images(), keep_macs=0.6).double().train(), images()[0]
    tl.save(model, tmp_path / "small")
    assert cli.main(["export", str(tmp_path / "small"), "-o", str(tmp_path / "x.onnx")]) == 1
    assert "tnlayers.export(" in capsys.readouterr().err
    before, state = snapshot(model), torch.get_rng_state()
    result = tl.export(model, str(tmp_path / "x.onnx"), [(x, torch.zeros(len(x)).long())])
    assert snapshot(model) == before and torch.equal(torch.get_rng_state(), state)
    assert error(run(tmp_path / "x.onnx", input=x), model.eval()(x.double())) < 1e-5
    ratio = result.dense_seconds / result.seconds
    printed = capsys.readouterr().out
    assert f"{ratio:.2f} times as fast as the dense model there" in printed
    tl.export(tl.decompress(model), tmp_path / "dense.onnx", [x])
    dense_bytes = (tmp_path / "dense.onnx").stat().st_size
    assert result.dense_bytes == pytest.approx(dense_bytes, rel=0.05)
    assert f"of the dense model's there ({result.dense_bytes / 1e6:.3g} MB)" in printed


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tl.TTEmbedding, tl.CPEmbedding, tl.TuckerEmbedding])
def test_an_id_out_of_range_fails_in_a_graph_too(kind, tmp_path):
    table = kind(97, 16, rank=3)
    tl.export(table, tmp_path / "x.onnx", torch.arange(6).view(2, 3))
    assert error(run(tmp_path / "x.onnx", input=torch.tensor([[96]])), table.weight[96]) < 1e-5
    for wrong in (97, 5000, -1):
        with pytest.raises(Exception, match="out of data bounds"):
            run(tmp_path / "x.onnx", input=torch.tensor([[wrong]]))
