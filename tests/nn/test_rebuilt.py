"""A rebuilt weight, to which a write would be lost."""

import copy
import pickle

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.nn.cases import PLAIN

WRITES = [
    "layer.weight.data += 1",
    "layer.weight.data = new",
    "layer.weight.data.copy_(new)",
    "layer.weight.data[1:, 0].zero_()",
    "layer.weight.detach().flatten()[3] = 0",
    "layer.weight.chunk(2, 1)[1].add_(2)",
    "layer.weight = nn.Parameter(new)",
    "nn.init.orthogonal_(layer.weight)",
    "layer.weight[:2].normal_()",
    "torch.add(new, new, out=layer.weight)",
    "torch._foreach_add_([layer.weight], 1)",
    "layer.weight.detach().numpy()[0] = 0",
]


@pytest.mark.parametrize("case", PLAIN, ids=str)
@pytest.mark.parametrize("is_deferred", [False, True])
def test_a_write_to_a_rebuilt_weight_raises(case, is_deferred):
    layer = case.layer()
    if is_deferred:
        layer._defer()
    scope = {"layer": layer, "new": torch.ones(layer.weight.shape), "torch": torch, "nn": nn}
    for write in WRITES:
        with torch.no_grad(), pytest.raises((RuntimeError, ValueError), match=r"be lost|read-only"):
            exec(write, scope)
            pytest.fail(write)


def test_copies_of_a_rebuilt_weight_are_the_users_own():
    layer = tl.TTLinear(8, 8, rank=2)
    weight = layer.weight.detach()
    copies = [weight.clone(), weight * 1, copy.deepcopy(weight), pickle.loads(pickle.dumps(weight))]
    assert {type(own.zero_()) for own in copies} == {torch.Tensor} and weight.any()
    parameter = nn.Parameter(layer.weight)
    assert type(parameter) is nn.Parameter and not nn.init.zeros_(parameter).any()
    assert repr(weight).startswith("tensor(")
