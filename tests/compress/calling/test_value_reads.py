"""Whether a pass looks at the values of its input."""

import numpy as np
import pytest
import torch

from tests.helpers import compress, mlp
from tnlayers.compress._calling._value_reads import watching_values
from tnlayers.compress._rehearsal import _batches


def written_into(x):
    buffer = torch.zeros(4, 3)
    buffer[:2] = x[:2]
    return bool(buffer.sum() > 0)


LOOKING = {
    "if": lambda x: x if x.relu().sum() > 0 else -x,
    "item": lambda x: x[0, 0].item(),
    "tolist": lambda x: x.argmax(1).tolist(),
    "numpy": lambda x: (x + 1).numpy(),
    "asarray": np.asarray,
    "mask": lambda x: len(x[x[:, 0] > 0]),
    "nonzero": lambda x: x.nonzero().shape,
    "unique": lambda x: x.round().unique().shape,
    "equal": lambda x: torch.equal(x, x.T.T),
    "through a buffer": written_into,
}
BLIND = {
    "arithmetic": lambda x: torch.where(x > 0, x, x.exp()).softmax(1),
    "shapes": lambda x: x.view(len(x), -1) if x.shape[1] > 2 else x,
    "a lookup": lambda x: torch.ones(3, 2)[x.argmax(1)],
    "positions": lambda x: x * bool((torch.arange(len(x)).diff() == 1).all()),
}


@pytest.mark.parametrize("name", LOOKING | BLIND)
def test_it_is_seen(name):
    x = torch.randn(4, 3)
    with watching_values(x) as reads:
        (LOOKING | BLIND)[name](x)
    assert reads.found == (name in LOOKING)


@pytest.mark.parametrize("looks", [False, True])
def test_a_costly_model_is_checked_on_every_batch_only_if_it_looks(looks, monkeypatch):
    monkeypatch.setattr(_batches, "_CHEAP_MACS", 0)
    batches = [torch.randn(7, 32) for _ in range(12)]

    def forward(model, x):
        return model(x if not looks or x.sum() > 0 else -x)

    traced, trace = [], _batches.trace_flows
    monkeypatch.setattr(
        _batches, "trace_flows", lambda *args: traced.append(len(args[2])) or trace(*args)
    )
    compress(mlp(), batches, forward=forward)
    assert traced.count(7) == (12 if looks else 1)
