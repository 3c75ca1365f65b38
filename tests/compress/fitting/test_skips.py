"""A layer whose output is added to a skip connection undoes that one's error too."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers import compress, error
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._fitting._tape import Replay, record


class Block(nn.Module):
    """`join(self, skip, y)` gives the result. Only the skip goes through `first`."""

    def __init__(self, join):
        super().__init__()
        self.first, self.end, self.late = (nn.Linear(16, 16) for _ in range(3))
        self.gamma = nn.Parameter(torch.linspace(-1.5, -0.5, 16))
        self.norm, self.join = nn.BatchNorm1d(16), join
        self.norm.running_var.uniform_(0.5, 2)
        self.norm.running_mean.normal_()

    def forward(self, x):
        skip = self.first(x)
        return self.join(self, skip, self.end(x))


SUMS = {
    "plain": lambda m, skip, y: skip + y,
    "in place": lambda m, skip, y: y.add_(skip),
    "layer scale": lambda m, skip, y: skip + m.gamma.reshape(1, 1, -1).exp() * y,
    "negative scale": lambda m, skip, y: 0.5 * (y * m.gamma + 1) + skip,
    "batch norm": lambda m, skip, y: m.norm(y.mT).mT + skip,
}
NO_SUMS = {
    "activation": lambda m, skip, y: skip + y.relu(),
    "gate": lambda m, skip, y: skip * y,
    "weighted sum": lambda m, skip, y: torch.add(skip, y, alpha=2),
    "read twice": lambda m, skip, y: (skip + y) * y,
    "returned": lambda m, skip, y: (skip + y, y),
    "computed later": lambda m, skip, y: y + m.late(skip),
    "noise": lambda m, skip, y: skip + y * torch.rand(16),
}


def gap_of(model, x, stand_ins):
    call = Caller(model)
    tape = record(call, x, [model.first, model.end], lambda key: None)
    replays = [Replay(tape, x, call, own, lambda key: None) for own in (None, stand_ins)]
    for replay in replays:
        replay.input_of(model.end)
    return replays[0].skip_gap(replays[1])


@pytest.mark.parametrize("name", SUMS)
@torch.no_grad()
def test_the_gap_gives_the_dense_sum_back(name):
    model, x = Block(SUMS[name]).eval(), torch.randn(3, 5, 16)
    changed = copy.deepcopy(model)
    changed.first.weight.normal_()
    gap = gap_of(model, x, {model.first: changed.first})
    mended = changed.join(changed, changed.first(x), changed.end(x) + gap)
    torch.testing.assert_close(mended, model(x))


@pytest.mark.parametrize("name", NO_SUMS)
@torch.no_grad()
def test_an_output_that_matters_beyond_a_sum_has_no_gap(name):
    model = Block(NO_SUMS[name]).eval()
    assert gap_of(model, torch.randn(3, 5, 16), {model.first: nn.Identity()}) is None


@torch.no_grad()
def test_a_faint_branch_is_not_asked_for_huge_outputs():
    model, x = Block(lambda m, skip, y: skip + 1e-6 * y).eval(), torch.randn(3, 5, 16)
    gap = gap_of(model, x, {model.first: nn.Identity()})
    assert gap.norm() < (model.first(x) - x).norm()


@pytest.mark.parametrize("name", ["plain", "batch norm"])
def test_a_later_layer_makes_up_for_a_skip_of_low_rank(name):
    class Mixed(Block):
        def forward(self, x):
            skip = self.first(x)
            return self.join(self, skip, self.end(x.flip(-1)))

    model, x, fresh = Mixed(SUMS[name]).eval(), *torch.randn(2, 1024, 4, 16)
    # The whole is linear, so the second layer can supply the 12 directions that the first lacks.
    overrides = {"first": ("lowrank", 4), "end": ("skeleton", 15), "late": "dense"}
    small = compress(model, x, keep_params=0.99, overrides=overrides)
    alone = copy.deepcopy(small)
    alone.end = model.end
    assert error(small(fresh), model(fresh)) < 0.2 * error(alone(fresh), model(fresh))
