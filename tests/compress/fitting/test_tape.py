"""A replayed pass gives each layer the input that running the model gives it."""

import copy

import pytest
import torch
import torchvision
import transformers
from torch import nn

from tests.helpers import ConvNet, mlp
from tests.models import bert
from tnlayers.compress._calling._caller import Caller
from tnlayers.compress._fitting._tape import NotReplayableError, Replay, record


def reseed(key):
    torch.manual_seed(len(key))


def inputs_by_running(model, batch, names):
    found = {}
    hooks = [
        model.get_submodule(name).register_forward_pre_hook(
            lambda _, args, name=name: found.update({name: args[0].clone()})
        )
        for name in names
    ]
    model(batch)
    for hook in hooks:
        hook.remove()
    return found


class Transposing(nn.Module):
    """The same values as the layer that it holds, in another layout."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return self.layer(x).transpose(0, -1).contiguous().transpose(0, -1)


@pytest.mark.parametrize(
    ("build", "batch"),
    [
        (ConvNet, lambda: torch.randn(3, 3, 8, 8)),
        (lambda: torchvision.models.resnet18(num_classes=3), lambda: torch.randn(2, 3, 32, 32)),
        (lambda: bert(transformers.BertModel), lambda: torch.randint(97, (2, 9))),
    ],
)
@torch.no_grad()
def test_two_replays_in_turns_equal_the_dense_and_the_changed_model(build, batch):
    model, batch = build().eval(), batch()
    kinds = nn.Linear | nn.Conv2d | nn.Embedding
    layers = {name: own for name, own in model.named_modules() if isinstance(own, kinds)}
    changed = copy.deepcopy(model)
    for name in layers:
        changed.get_submodule(name).weight.mul_(0.9)
    truths = [inputs_by_running(own, batch, layers) for own in (model, changed)]
    call, replacements = Caller(model), {}
    tape = record(call, batch, layers.values(), reseed)
    replays = [Replay(tape, batch, call, own, reseed) for own in (None, replacements)]
    for name in truths[0]:
        for replay, truth in zip(replays, truths, strict=True):
            torch.testing.assert_close(replay.input_of(layers[name]), truth[name])
            assert len(replay._values) < 12  # What no later step reads is freed.
        replacements[layers[name]] = Transposing(changed.get_submodule(name))


def outside_torch(model, x):
    hidden = torch.zeros(len(x), 8)
    hidden.numpy()[:] = model[0](x).numpy()
    return model[2](hidden)


def selecting(model, x):
    hidden = model[0](x)
    return model[2](hidden[hidden[:, 0] > 0])


@pytest.mark.parametrize(
    ("forward", "message"), [(outside_torch, "outside of torch"), (selecting, "depend on values")]
)
@torch.no_grad()
def test_a_pass_that_a_tape_cannot_follow_is_noticed(forward, message):
    model, x = mlp((8, 8, 8)), torch.randn(50, 8)
    call = Caller(model, forward)
    tape = record(call, x, [model[0], model[2]], reseed)
    with pytest.raises(NotReplayableError, match=message):
        for replacements in (None, {model[0]: nn.Linear(8, 8)}):
            Replay(tape, x, call, replacements, reseed).input_of(model[2])


@torch.no_grad()
def test_both_replays_get_the_same_noise():
    model, x = mlp((8, 8, 8)), torch.randn(50, 8)
    call = Caller(model, lambda m, x: m[2](m[0](x) + torch.randn(50, 8)))
    tape = record(call, x, [model[2]], reseed)
    first, second = (Replay(tape, x, call, own, reseed).input_of(model[2]) for own in (None, {}))
    assert torch.equal(first, second) and 0.9 < (first - model[0](x)).std() < 1.1


@torch.no_grad()
def test_a_pass_that_reads_no_values_is_replayed_on_another_batch():
    model, (x, other) = mlp((8, 8, 8)), torch.randn(2, 50, 8)
    tape = record(Caller(model), x, [model[0], model[2]], reseed)
    assert tape.is_general
    found = Replay(tape, other, Caller(model), None, reseed).input_of(model[2])
    torch.testing.assert_close(found, model[0](other).relu())
    branching = Caller(model, lambda m, x: m(x if x.sum() > 0 else -x))
    assert not record(branching, x, [model[2]], reseed).is_general
