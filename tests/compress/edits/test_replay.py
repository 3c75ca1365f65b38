"""Edits are made whole or not at all, and a model can be brought from any edits to any others."""

import copy
import itertools

import pytest
import torch
from torch import nn

import tnlayers as tl
from tests.helpers import compress, mlp, snapshot, vectors
from tnlayers.compress._edits._records import Assign, Replace, Resize, SetAttribute
from tnlayers.compress._edits._replay import replay
from tnlayers.compress._saving._stored_edits import changes_to_match, describe_layers


def edits():
    return [
        Resize("0", "outputs", 96, 2, units=torch.tensor([5, 7])),
        Resize("2", "inputs", 96, 2, units=torch.tensor([5, 7])),
        Replace("4", tl.LowRankLinear(96, 10, rank=2)),
        SetAttribute("1", "inplace", True),
    ]


def test_a_copy_gets_the_edits_and_shares_no_memory():
    model = mlp()
    before, changed = snapshot(model), replay(model, edits()).on_copy(model)
    assert torch.equal(changed[0].weight, model[0].weight[[5, 7]]) and changed[1].inplace
    assert torch.equal(changed[2].weight, model[2].weight[:, [5, 7]])
    for parameter in changed.parameters():
        parameter.detach().zero_()
    assert snapshot(model) == before and not model[1].inplace


def test_an_interrupted_change_in_place_leaves_the_model_as_it_was(monkeypatch):
    model, make = mlp(), SetAttribute.make

    def interrupted(self, module):
        make(self, module)
        if self.value:
            raise KeyboardInterrupt

    before, changes = snapshot(model), replay(model, edits())
    monkeypatch.setattr(SetAttribute, "make", interrupted)
    with pytest.raises(KeyboardInterrupt):
        changes.in_place(model)
    assert snapshot(model) == before and not model[1].inplace


def test_new_values_for_a_dense_layer_reach_every_name_of_it():
    shared, source = nn.Linear(4, 4), nn.Linear(4, 4)
    model = nn.Sequential(shared, nn.ReLU(), shared)
    replay(model, [Assign("0", source)]).in_place(model)
    assert model[0] is model[2] is not shared and torch.equal(model[2].weight, source.weight)


def test_a_model_with_any_edits_takes_the_stored_ones_of_any_other():
    model, x = mlp(), vectors()
    forms = ["narrow", "lowrank", "tt"]
    versions = [model, *(compress(model, x, keep_params=0.4, formats=own) for own in forms)]
    versions.append(compress(versions[1], x, keep_params=0.8, formats="lowrank"))
    for start, goal in itertools.permutations(versions, 2):
        start = copy.deepcopy(start)
        changes_to_match(start, describe_layers(goal)).in_place(start)
        start.load_state_dict(goal.state_dict())
        assert describe_layers(start) == describe_layers(goal)
        assert torch.equal(start(x[0]), goal(x[0]))
