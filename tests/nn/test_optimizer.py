"""`RiemannianSGD` against the projected dense gradient."""

import copy

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import error
from tnlayers.core import riemannian

SHAPES = {"in_shape": (3, 4, 2), "out_shape": (2, 3, 3), "dtype": torch.float64}
CLASSES = pytest.mark.parametrize("cls", [tl.TTLinear, tl.TTEmbedding])


def step(layer, optimizer, goal):
    optimizer.zero_grad()
    ((layer.factorized().torch() - goal).square().sum() / 2).backward()
    optimizer.step()


@CLASSES
def test_steps_are_the_dense_gradient_projected_with_momentum_transported(cls):
    layer, goal = cls(24, 18, rank=2, **SHAPES), torch.randn(24, 18, dtype=torch.float64)
    with torch.no_grad():
        layer.cores[0].mul_(1000), layer.cores[2].div_(1000)  # The step must not depend on this.
    x = layer.factorized().to(copy=True)
    optimizer, velocity = tl.RiemannianSGD(layer, 0.1, 0.8, weight_decay=0.05), 0 * goal
    for _ in range(3):
        step(layer, optimizer, goal)
        move = riemannian.project(x, 1.05 * x.torch() - goal + 0.8 * velocity)
        x, velocity = riemannian.retract(x, -0.1 * move), move.torch()
        torch.testing.assert_close(layer.factorized().torch(), x.torch())


@CLASSES
def test_it_learns_a_weight_of_its_rank_and_resumes_from_its_state(cls):
    layer = cls(24, 18, rank=2, **SHAPES)
    goal = cls(24, 18, rank=2, **SHAPES).factorized().torch().detach()
    optimizer = tl.RiemannianSGD(layer, 0.5, 0.3)
    step(layer, optimizer, goal)
    twin = copy.deepcopy(layer)
    resumed = tl.RiemannianSGD(twin)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for _ in range(60):
        step(layer, optimizer, goal), step(twin, resumed, goal)
    assert error(layer.factorized().torch(), goal) < 1e-6
    torch.testing.assert_close(twin.weight, layer.weight)


def test_other_parameters_follow_torchs_sgd():
    model = nn.Sequential(tl.TTLinear(16, 16, rank=2), nn.Linear(16, 3))
    twin, x = copy.deepcopy(model), torch.randn(5, 16)
    ours = tl.RiemannianSGD(model, 0.1, 0.9, 0.01, tt_lr=0.0)
    plain = torch.optim.SGD([twin[0].bias, *twin[1].parameters()], 0.1, 0.9, weight_decay=0.01)
    for net, optimizer in [(model, ours), (twin, plain)] * 3:
        optimizer.zero_grad()
        net(x).square().mean().backward()
        optimizer.step()
    torch.testing.assert_close(model(x), twin(x))


def test_mistakes_are_named():
    layer = tl.TTLinear(16, 16, rank=2)
    with pytest.raises(TypeError, match="not its parameters"):
        tl.RiemannianSGD(layer.parameters())
    with pytest.raises(ValueError, match="no TTLinear"):
        tl.RiemannianSGD(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="lr must be"):
        tl.RiemannianSGD(layer, lr=-1)
    nn.init.ones_(layer.cores[0])
    with pytest.raises(ValueError, match="rank-deficient"):
        step(layer, tl.RiemannianSGD(layer), torch.ones(16, 16))
