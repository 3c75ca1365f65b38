"""The pipeline's steps, each against a brute-force or closed-form truth."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._calling._outputs import Outputs
from tnlayers.compress._methods._protocol import Choice, Cost
from tnlayers.compress._modules._rows import ConvRows
from tnlayers.compress._search._allocate import allocate
from tnlayers.compress._search._budget import Budget
from tnlayers.compress._statistics._moments import Moment


@given(
    st.integers(1, 3),
    st.integers(1, 2),
    st.integers(1, 2),
    st.sampled_from([1, 2]),
    st.sampled_from(["zeros", "reflect", "circular"]),
    st.sampled_from([0, (2, 1)]),
)
def test_a_convolution_is_its_matrix_on_its_rows(kernel, stride, dilation, groups, mode, padding):
    conv = nn.Conv2d(4, 6, (kernel, 2), stride, padding, dilation, groups, False, mode)
    x, rows = torch.randn(2, 4, 7, 6), ConvRows(conv)
    y = conv(x)
    assert rows.count_for(x) == rows.count(y.shape)
    patches = rows.inputs(x, torch.arange(rows.count_for(x)))
    torch.testing.assert_close(
        patches @ conv.weight.view(groups, 6 // groups, -1).mT, rows.by_group(rows.outputs(y))
    )


def test_a_moment_equals_the_gram_matrix():
    rows, moment = torch.randn(2, 900, 500, dtype=torch.float64), Moment()
    for part in rows.split(170, 1):
        moment.add(part)
    torch.testing.assert_close(moment.total(), rows.mT @ rows)


def test_the_random_gradient_has_the_fisher_covariance_and_loss_is_twice_the_kl():
    logits = torch.tensor([[2.0, 0.0, -1.0, 0.5]])
    outputs, p = Outputs(nn.Linear(1, 1), {"logits": logits}, None), logits[0].softmax(0)
    gradients = outputs.sample_gradient(logits.repeat(50_000, 1), torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        gradients.T @ gradients / 50_000, p.diag() - p.outer(p), atol=4e-3, rtol=0
    )
    distance = outputs.distance([logits], [logits.flip(1)])
    categorical = torch.distributions.Categorical
    assert distance.loss == pytest.approx(
        2 * float(torch.distributions.kl_divergence(categorical(p), categorical(p.flip(0))))
    )


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=4), st.integers(4, 20))
def test_allocation_equals_brute_force_on_convex_losses(scales, room):
    loss = {
        Layer([str(u)], nn.Identity(), u): {
            Choice(Cost(k), level=8 * k): scale / k for k in range(1, 7)
        }
        for u, scale in enumerate(scales)
    }
    chosen = allocate(loss, [Budget("params", 1.0, room, 0)])

    def total(options):
        return sum(own[option] for own, option in zip(loss.values(), options, strict=True))

    feasible = [
        c for c in itertools.product(*loss.values()) if sum(o.cost.params for o in c) <= room
    ]
    assert tuple(chosen.values()) in feasible
    assert total(chosen.values()) == pytest.approx(min(map(total, feasible)))
