"""A layer is written in its fastest form, unless the model is to be small."""

import onnx
import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.compress.export.test_onnx import floats_in, run
from tests.helpers import compress, error, mlp, params, vectors
from tnlayers.compress._export._forms import in_fast_forms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.mark.parametrize(
    ("rank", "int8", "form"),
    [(20, False, tl.LowRankLinear), (20, True, nn.Linear), (50, False, nn.Linear)],
)
def test_a_skeleton_becomes_two_factors_or_one_and_computes_the_same(rank, int8, form):
    layer, x = tl.SkeletonLinear.from_dense(nn.Linear(64, 96), rank=rank), torch.randn(5, 64)
    model = nn.Sequential(layer)
    fast = in_fast_forms(model, int8)
    assert type(fast[0]) is form and model[0] is layer and error(fast(x), model(x)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["keep_params", "keep_macs"])
def test_the_gather_stays_only_under_a_budget_of_size(budget, tmp_path):
    small, x = compress(mlp(), vectors(), formats="skeleton", **{budget: 0.5}), vectors()[0]
    tl.export(small, path := tmp_path / "x.onnx", x)
    gathers = any("Gather" in node.op_type for node in onnx.load(path).graph.node)
    assert gathers == (floats_in(path) <= params(small)) == (budget == "keep_params")
    assert error(run(path, input=x), small(x)) < 1e-5
