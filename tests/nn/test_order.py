"""A skeleton's permutation survives casts and weight averaging."""

import copy

import pytest
import timm
import torch
from torch import nn
from torch.optim import swa_utils

import tnlayers as tl
from tests.helpers import error
from tests.models import logits, shrunk, t5

LAYERS = {
    "linear": lambda: (tl.SkeletonLinear, nn.Linear(300, 40), torch.randn(5, 300)),
    "conv": lambda: (tl.SkeletonConv1d, nn.Conv1d(8, 300, 3), torch.randn(2, 8, 5)),
    "pointwise": lambda: (tl.SkeletonConv1d, nn.Conv1d(200, 300, 1), torch.randn(2, 200, 5)),
    "table": lambda: (tl.SkeletonEmbedding, nn.Embedding(40, 300), torch.arange(9)),
}


@pytest.fixture(params=LAYERS)
def layer_and_input(request):
    cls, dense, x = LAYERS[request.param]()
    return cls.from_dense(dense, rank=7), x


def by_timm(layer):
    average = timm.utils.ModelEmaV2(layer, decay=0.9)
    return average.module, average.update


def by_torch(layer):
    update = swa_utils.get_ema_multi_avg_fn(0.9)
    average = swa_utils.AveragedModel(layer, multi_avg_fn=update, use_buffers=True)
    return average.module, average.update_parameters


@pytest.mark.parametrize("average", [by_timm, by_torch])
@pytest.mark.parametrize("use", ["call", "compile", "state dict", "copy", "cast", "dense"])
def test_the_average_of_a_layer_with_itself_is_that_layer(layer_and_input, average, use):
    layer, x = layer_and_input
    averaged, update = average(layer)
    for _ in range(3):
        update(layer)
    if use == "state dict":
        assert torch.equal(averaged.state_dict()["order"], layer.order)
    ways = {
        "compile": lambda own: torch.compile(own, backend="eager", fullgraph=True),
        "copy": copy.deepcopy,
        "cast": nn.Module.float,
        "dense": tl.FactorizedLayer.to_dense,
    }
    torch.compiler.reset()
    assert error(ways.get(use, lambda own: own)(averaged)(x), layer(x)) < 1e-5


def test_another_order_that_is_copied_in_takes_effect():
    layer, other = (tl.SkeletonLinear.from_dense(nn.Linear(30, 20), rank=5) for _ in range(2))
    layer, x = copy.deepcopy(layer), torch.randn(3, 30)
    layer(x)
    for name, value in layer.state_dict().items():
        value.copy_(other.state_dict()[name])
    assert torch.equal(layer(x), other(x))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_type_casts_the_factors_alone(layer_and_input, dtype):
    layer, x = layer_and_input
    cast = copy.deepcopy(layer).type(dtype)
    assert torch.equal(cast.order, layer.order) and cast.order.dtype is torch.long
    assert error(cast(x.to(dtype) if x.is_floating_point() else x).float(), layer(x)) < 0.02


def test_a_state_dict_of_floats_loads_unless_its_order_is_lost(layer_and_input):
    layer, x = layer_and_input
    expected, state = layer(x), layer.state_dict()
    layer.load_state_dict({name: own * 0.9 + own * 0.1 for name, own in state.items()})
    assert error(layer(x), expected) < 1e-5
    with pytest.raises(RuntimeError, match="holds indices"):
        layer.load_state_dict(state | {"order": (state["order"] + 257).bfloat16() - 257})


def test_a_float16_t5_keeps_its_orders_through_from_pretrained(tmp_path):
    model = shrunk(t5(), formats="skeleton", keep_params=0.5)
    assert isinstance(model.encoder.block[0].layer[1].DenseReluDense.wo, tl.SkeletonLinear)
    tl.save(model, tmp_path)
    half = type(model).from_pretrained(tmp_path, dtype=torch.float16)
    assert error(logits(half).float(), logits(model)) < 0.01
    assert {v.dtype for k, v in half.state_dict().items() if k.endswith("order")} == {torch.long}
