"""Static and dynamic int8, beside ONNX Runtime's own quantizer and the float model."""

import onnx
import pytest
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from torch import nn

import tnlayers as tl
from tests.compress.export.test_onnx import floats_in, run
from tests.helpers import error, params
from tests.models import SIZES, llama, shrunk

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
