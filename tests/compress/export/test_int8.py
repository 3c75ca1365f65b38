"""Static and dynamic int8, beside ONNX Runtime's own quantizer and the float model."""

import onnx
import onnxruntime
import pytest
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from torch import nn

import tnlayers as tl
from tests import models
from tests.compress.export.test_onnx import floats_in, run
from tests.compress.methods.transformers_models import lively
from tests.helpers import error, params
from tests.models import SIZES, llama, shrunk
from tnlayers.compress._export._tidy import tidy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
]

WIDE = SIZES | {
    "vocab_size": 3000,
    "hidden_size": 256,
    "intermediate_size": 512,
    "num_hidden_layers": 1,
}


def text(length=20):
    ids = torch.randint(1, 97, (4, length))
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}


def test_an_encoder_is_as_small_and_as_close_as_the_runtimes_dynamic_int8_makes_it(tmp_path):
    config = transformers.DistilBertConfig(
        vocab_size=3000, dim=256, hidden_dim=512, n_layers=1, n_heads=4
    )
    model = transformers.DistilBertModel(config).eval()
    model.embeddings.word_embeddings.weight.data[200] *= 5  # A trained table has such rows.
    plain, ours, theirs = (tmp_path / f"{name}.onnx" for name in "abc")
    tl.export(model, plain, text())
    result = tl.export(model, ours, text(), int8=True)
    quantize_dynamic(plain, theirs, reduce_range=True)
    fresh = text(11)
    errors = [error(run(own, **fresh), model(**fresh)[0]) for own in (ours, theirs)]
    assert 0 < errors[0] < errors[1] and result.error == pytest.approx(errors[0], rel=0.3)
    assert ours.stat().st_size < 1.02 * theirs.stat().st_size


@pytest.mark.parametrize("is_factorized", [False, True])
def test_a_tied_table_is_stored_once(is_factorized, tmp_path):
    model, fresh = llama(**WIDE, tie_word_embeddings=True), text(7)
    model = shrunk(model, effort="quick", keep_params=0.9) if is_factorized else model
    tl.export(model, path := tmp_path / "x.onnx", text(), int8=True)
    weights = onnx.load(path).graph.initializer
    stored = sum(len(own.raw_data) for own in weights if own.data_type == own.INT8)
    assert stored == pytest.approx(params(model), rel=0.02) and floats_in(path) < 0.02 * stored
    assert error(run(path, **fresh), model(**fresh).logits) < 0.1


@pytest.mark.parametrize("ending", [nn.Identity(), nn.Softplus()], ids=str)
def test_a_score_is_neither_rounded_nor_clipped(ending, tmp_path):
    features = nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 16, 3), nn.ReLU(), nn.Flatten()
    model = nn.Sequential(*features, nn.Linear(16 * 16, 1), ending)
    x, fresh = torch.randn(8, 3, 8, 8), torch.randn(3000, 3, 8, 8)
    with pytest.raises(tl.CompressionError, match="give calibration"):
        tl.export(nn.Sequential(*features), tmp_path / "x.onnx", int8=True)
    tl.export(model, tmp_path / "x.onnx", x, int8=True)
    scores = run(tmp_path / "x.onnx", input=fresh)
    assert len(scores.unique()) > 1000 and scores.max() > model(x).max()
    assert torch.corrcoef(torch.cat([scores, model(fresh)], 1).T)[0, 1] > 0.98


def test_a_transformer_gets_the_faster_equal_nodes(tmp_path):
    model = lively(models.bert(transformers.BertModel))
    ids, mask = (
        torch.randint(1, 97, (4, 12)),
        torch.arange(12) < torch.tensor([[12], [5], [9], [1]]),
    )
    inputs = {"input_ids": ids, "attention_mask": mask.long(), "token_type_ids": ids * 0}
    tl.export(model, tmp_path / "plain.onnx", [inputs])
    graph = onnx.load(tmp_path / "plain.onnx")
    tidy(graph.graph)
    onnx.save(graph, tmp_path / "tidy.onnx")
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath = str(tmp_path / "optimized.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "tidy.onnx", options)
    found = session.run(None, {name: own.numpy() for name, own in inputs.items()})[0]
    assert error(torch.from_numpy(found), model(**inputs)[0]) < 1e-5
    nodes = onnx.load(tmp_path / "optimized.onnx").graph.node
    tests = {own.output[0] for own in nodes if own.op_type == "IsNaN"}
    assert not [own for own in nodes if own.op_type == "SkipLayerNormalization"]
    assert tests.isdisjoint(name for own in nodes for name in own.input)
