"""The pipeline's steps, each against a brute-force or closed-form truth."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tnlayers.compress._allocate import allocate
from tnlayers.compress._budget import Budget
from tnlayers.compress._moments import Moment
from tnlayers.compress._options import Option
from tnlayers.compress._outputs import Distance, Outputs
from tnlayers.compress._rows import ConvRows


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


def test_the_random_gradient_has_the_fisher_covariance_and_damage_is_twice_the_kl():
    logits = torch.tensor([[2.0, 0.0, -1.0, 0.5]])
    outputs, p = Outputs(nn.Linear(1, 1), {"logits": logits}, ()), logits[0].softmax(0)
    pulls = outputs.pull(logits.repeat(50_000, 1), torch.Generator().manual_seed(0))
    torch.testing.assert_close(pulls.T @ pulls / 50_000, p.diag() - p.outer(p), atol=4e-3, rtol=0)
    distance = Distance()
    outputs.compare([logits], [logits.flip(1)], distance)
    categorical = torch.distributions.Categorical
    assert distance.damage == pytest.approx(
        2 * float(torch.distributions.kl_divergence(categorical(p), categorical(p.flip(0))))
    )


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=4), st.integers(4, 20))
def test_allocation_equals_brute_force_on_convex_prices(scales, room):
    damage = {
        u: {Option(None, k, 0, 8 * k): scale / k for k in range(1, 7)}
        for u, scale in enumerate(scales)
    }
    chosen = allocate(damage, [Budget("params", 1.0, room, 0)])

    def total(options):
        return sum(damage[u][option] for u, option in enumerate(options))

    feasible = [c for c in itertools.product(*damage.values()) if sum(o.params for o in c) <= room]
    assert tuple(chosen.values()) in feasible
    assert total(chosen.values()) == pytest.approx(min(map(total, feasible)))
