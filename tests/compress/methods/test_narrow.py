"""Removing hidden units, in chains that are found from the data flow."""

import copy
import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torchvision.ops import FrozenBatchNorm2d

import tnlayers as tl
from tests.helpers import compress, error, gpt, macs, params, same_weights, snapshot, tokens
from tnlayers.core._fit._subset import on_units, removal_order, rough_removal_order
from tnlayers.core._fit._weights import Metric, ModeWeight


class Block(nn.Module):
    """`down(between(self, x))`. Only every fourth of its 48 hidden units reaches the output."""

    def __init__(self, between, parts=1, **more):
        super().__init__()
        self.up, self.gate = nn.Linear(16, 48 * parts), nn.Linear(16, 48, bias=False)
        self.down, self.between = nn.Linear(48, 16), between
        self.more = nn.ModuleDict(more)
        self.down.weight.data[:, torch.arange(48) % 4 != 1] = 0

    def forward(self, x):
        return self.down(self.between(self, x))


def fused(block, x):
    gate, value = block.up(x).chunk(2, -1)
    return F.silu(gate) * value


def written_out_gelu(block, x):
    h = block.up(x)
    return 0.5 * h * (1 + torch.tanh(0.8 * (h + 0.04 * h**3)))


CHAINS = {
    "plain": lambda: Block(lambda m, x: F.gelu(m.up(x))),
    "in place": lambda: Block(lambda m, x: F.dropout(F.hardswish(m.up(x), True), 0.5, False)),
    "written out": lambda: Block(written_out_gelu),
    "gated": lambda: Block(lambda m, x: F.silu(m.gate(x)) * m.up(x)),
    "fused gate": lambda: Block(fused, parts=2),
    "scaled by row": lambda: Block(lambda m, x: m.up(x).relu() * x[..., :1]),
    "cast": lambda: Block(lambda m, x: m.up(x).double().tanh().float()),
    "transposed": lambda: Block(lambda m, x: m.more.act(m.up(x).mT).mT, act=nn.PReLU(48)),
    "batch norm": lambda: Block(
        lambda m, x: m.more.norm(m.up(x).mT).relu().mT, norm=nn.BatchNorm1d(48)
    ),
}
NO_CHAINS = {
    "layer norm": lambda: Block(lambda m, x: m.more.norm(m.up(x)), norm=nn.LayerNorm(48)),
    "softmax": lambda: Block(lambda m, x: m.up(x).softmax(-1)),
    "skip": lambda: Block(lambda m, x: m.up(x).relu() + x.repeat(1, 1, 3)),
    "rolled": lambda: Block(lambda m, x: m.up(x).roll(1, -1)),
    "fixed view": lambda: Block(lambda m, x: m.up(x).relu().view(len(x), 5, 48)),
    "scaled by its width": lambda: Block(lambda m, x: (h := m.up(x)) / h.shape[-1]),
    "read twice": lambda: Block(
        lambda m, x: (h := m.up(x)) * m.more.other(h), other=nn.Linear(48, 1)
    ),
    "called twice": lambda: Block(lambda m, x: m.up(x) * m.up(-x)),
}


def rows(count=200):
    return torch.randn(count, 5, 16)


def formats(model):
    return {row.name: row.format for row in tl.report(model).layers}


def assert_comes_back(small, model, x, folder):
    """From its folder, and in the original shapes."""
    tl.save(small, folder)
    loaded = tl.load(folder, model=copy.deepcopy(model))
    assert torch.equal(loaded(x), small(x)) and repr(loaded) == repr(small)
    for source in (small, loaded):
        dense, fresh = tl.decompress(source), copy.deepcopy(model)
        fresh.load_state_dict(dense.state_dict())
        assert repr(dense) == repr(model) and error(fresh(x), small(x)) < 1e-5


@pytest.mark.parametrize("kind", CHAINS)
def test_units_that_reach_nothing_go_at_no_loss(kind, tmp_path):
    model, fresh = CHAINS[kind]().eval(), rows()
    for buffer in model.buffers():
        buffer += torch.rand(buffer.shape).to(buffer)
    before, keep = snapshot(model), 0.35 if "gated" in kind else 0.6
    small = compress(model, rows(), keep_params=keep, formats="narrow")
    assert type(small.up) is type(small.down) is nn.Linear and small.down.in_features < 24
    assert keep - 0.05 <= params(small) / params(model) <= keep
    assert error(small(fresh), model(fresh)) < 1e-4 and snapshot(model) == before
    result = tl.report(small)
    assert formats(small)["up"] == formats(small)["down"] == "narrow"
    assert sum(row.macs.after for row in result.layers if row.macs) == macs(small, fresh[:1])
    assert_comes_back(small, model, fresh, tmp_path)


@pytest.mark.parametrize("kind", NO_CHAINS)
def test_units_that_are_mixed_or_counted_stay(kind):
    with pytest.raises(tl.CompressionError, match="nothing to compress"):
        compress(NO_CHAINS[kind]().eval(), rows(), keep_params=0.9, formats="narrow")


def test_hidden_units_that_the_model_returns_stay():
    def forward(model, x):
        return model.down(hidden := model.up(x).relu()), hidden

    with pytest.raises(tl.CompressionError, match="nothing to compress"):
        compress(CHAINS["plain"](), rows(), keep_params=0.9, formats="narrow", forward=forward)


@pytest.mark.parametrize("norm", [nn.BatchNorm2d, FrozenBatchNorm2d])
@pytest.mark.parametrize("kernel", [1, 3])
@pytest.mark.parametrize("depthwise", [False, True])
def test_a_convolutional_bottleneck(norm, kernel, depthwise, tmp_path):
    middle = [nn.Conv2d(32, 32, 3, 2, 1, groups=32), norm(32), nn.ReLU6()] * depthwise
    last = nn.Conv2d(32, 8, kernel, padding=1, bias=False)
    last.weight.data[:, torch.arange(32) % 4 != 2] = 0
    layers = nn.Conv2d(8, 32, 3), norm(32), nn.ReLU(inplace=True), nn.MaxPool2d(2), *middle, last
    model, x = nn.Sequential(*layers).eval(), torch.randn(64, 8, 10, 10)
    for buffer in model.buffers():
        buffer += torch.rand(buffer.shape).to(buffer)
    small = compress(model, x, keep_macs=0.4, formats="narrow")
    assert 0.35 <= macs(small, x) / macs(model, x) <= 0.4 and error(small(x), model(x)) < 1e-4
    assert_comes_back(small, model, x, tmp_path)
    with pytest.raises(tl.CompressionError, match="nothing to compress"):
        compress(model, x, keep_macs=0.4, formats="narrow", exclude="1")


def test_the_last_layer_is_solved_again_for_the_units_that_stay():
    model = nn.Sequential(nn.Linear(16, 48), nn.ReLU(), nn.Linear(48, 16))
    for tensor in (model[0].weight.data, model[0].bias.data):
        tensor[24:] = 3 * tensor[:24]
    small, fresh = compress(model, rows(2000), overrides={"0": ("narrow", 24)}), rows()
    assert small[2].in_features == 24 and error(small(fresh), model(fresh)) < 0.03


def sparse_stack(kind):
    """Five layers. Of each of their four widths, only every fourth unit reaches the next layer."""
    widths = list(itertools.pairwise((12, 32, 32, 32, 32, 6)))
    make = nn.Linear if kind == "linear" else lambda *own: nn.Conv1d(*own, 3, padding=1)
    layers = [make(*own) for own in widths]
    for layer in layers[1:]:
        layer.weight.data[:, torch.arange(32) % 4 != 1] = 0
        layer.weight.data *= 4
    parts = [(own, nn.BatchNorm1d(32), nn.Tanh()) for own in layers[:-1]]
    x = torch.randn(600, 12) if kind == "linear" else torch.randn(200, 12, 9)
    return nn.Sequential(*itertools.chain(*parts), layers[-1]).eval(), x


@pytest.mark.parametrize("kind", ["linear", "convolution"])
@pytest.mark.parametrize("resource", ["params", "macs"])
def test_a_layer_loses_both_inputs_and_outputs(kind, resource, tmp_path):
    model, x = sparse_stack(kind)
    small = compress(model, x, formats="narrow", **{f"keep_{resource}": 0.17})
    count = params if resource == "params" else lambda own: macs(own, x[:1])
    assert 0.15 <= count(small) / count(model) <= 0.17 and error(small(x), model(x)) < 1e-3
    rows = tl.report(small).layers
    for row in rows[1:-1]:
        outputs, inputs, *_ = small.get_submodule(row.name).weight.shape
        assert row.rank == [inputs, outputs] and max(row.rank) < 32
    assert sum(row.macs.after for row in rows) == macs(small, x[:1])
    assert_comes_back(small, model, x, tmp_path)


def test_the_lowest_budget_leaves_one_unit_of_every_width():
    model, x = sparse_stack("linear")
    least = (13 + 2 + 2 + 2 + 12 + 4 * 2) / params(model)
    with pytest.raises(tl.BudgetError, match=f"value is {math.ceil(least * 1000) / 1000}"):
        compress(model, x, formats="narrow", keep_params=0.005)
    assert params(compress(model, x, formats="narrow", keep_params=least + 1e-6)) == 39


@pytest.mark.parametrize(
    ("named", "widths"),
    [
        ({"3": 9}, [9, 32, 32, 32]),
        ({"0": 9, "3": 9, "6": 7}, [9, 32, 7, 32]),
        ({"9": 7, "12": 5}, [32, 32, 7, 5]),
    ],
)
def test_a_width_for_a_layer_in_two_chains_goes_to_one_of_them(named, widths):
    model, x = sparse_stack("linear")
    overrides = {name: ("narrow", width) for name, width in named.items()}
    small = compress(model, x, keep_params=1.0, overrides=overrides)
    assert [small[k].out_features for k in (0, 3, 6, 9)] == widths


def test_narrowing_competes_with_factorizing():
    sparse, low_rank = CHAINS["plain"](), CHAINS["plain"]()
    low_rank.up = tl.LowRankLinear(16, 48, rank=2).to_dense()
    low_rank.down = tl.LowRankLinear(48, 16, rank=2).to_dense()
    model = nn.Sequential(sparse, low_rank)
    small, fresh = compress(model, rows(), keep_params=0.5, exclude="*.gate"), rows()
    assert small[0].down.in_features < 48 and type(small[0].down) is nn.Linear
    assert (
        isinstance(small[1].down, tl.FactorizedLayer) and error(small(fresh), model(fresh)) < 1e-3
    )


@pytest.mark.parametrize(
    "options", [{"exclude": "up"}, {"include": "down"}, {"formats": "lowrank"}]
)
def test_filters_keep_a_chain_whole(options):
    model = CHAINS["gated"]()
    small = compress(model, rows(), keep_params=0.85, **options)
    assert small.down.in_features == 48 and "narrow" not in formats(small).values()


def test_a_narrowed_model_is_compressed_again_and_still_comes_back(tmp_path):
    model, x = CHAINS["fused gate"](), rows()
    once = compress(model, x, keep_params=0.8, formats="narrow")
    for name in ("narrow", "skeleton"):
        twice = compress(once, x, keep_params=0.7, formats=name)
        assert formats(twice)["up"] == name
        assert_comes_back(twice, model, x, tmp_path)
    with pytest.raises(tl.CompressionError, match="wrong base model"):
        tl.load(tmp_path, model=CHAINS["plain"]())


@pytest.mark.slow
def test_a_transformers_model_narrows_in_place_distils_and_loads(tmp_path):
    model, batches = gpt(), tokens()
    options = {"keep_params": 0.8, "formats": "narrow", "distill_steps": 3}
    small = compress(model, batches, **options)
    assert type(small.transformer.h[0].mlp.c_fc) is type(model.transformer.h[0].mlp.c_fc)
    tl.save(small, tmp_path)
    assert torch.equal(tl.load(tmp_path)(batches[0]).logits, small(batches[0]).logits)
    assert same_weights(compress(model, batches, inplace=True, **options), small)


def test_a_budget_beyond_narrowing_names_the_lowest_that_works():
    with pytest.raises(tl.BudgetError, match=r"hold 0\.32 of .* value is 0\.346"):
        compress(CHAINS["plain"](), rows(), keep_params=0.1, formats="narrow")


@pytest.mark.parametrize(
    ("build", "overrides", "message"),
    [
        (CHAINS["plain"], {"up": ("narrow", 8), "down": ("narrow", 9)}, "several widths"),
        (CHAINS["plain"], {"up": ("narrow", 0.5)}, "whole number"),
        (NO_CHAINS["softmax"], {"up": ("narrow", 8)}, "'up', which is in no chain"),
    ],
)
def test_a_width_that_cannot_be_set_is_refused(build, overrides, message):
    with pytest.raises(tl.CompressionError, match=message):
        compress(build(), rows(), overrides=overrides)


@pytest.mark.parametrize("taps", [1, 2])
@pytest.mark.parametrize("find_order", [removal_order, rough_removal_order])
def test_the_errors_hold_for_many_units_in_either_order(find_order, taps):
    x = torch.randn(900, 200 * taps).double() @ torch.randn(200 * taps, 200 * taps).double()
    weight = torch.randn(5, 200 * taps).double()
    order, errors = find_order(weight, Metric(ModeWeight(), ModeWeight((x.T @ x)[None])), taps)
    assert sorted(order.tolist()) == list(range(200))
    for count in (3, 77, 198):
        own, y = x.unflatten(1, (200, taps))[:, order[:count]].flatten(1), x @ weight.T
        residual = own @ torch.linalg.lstsq(own, y).solution - y
        assert float(errors[count]) == pytest.approx(float(residual.square().sum()), rel=1e-4)


@given(st.integers(2, 6), st.sampled_from([1, 3]), st.integers(0, 1000))
def test_the_stated_errors_are_those_of_least_squares_and_the_first_step_is_the_best(
    units, taps, seed
):
    torch.manual_seed(seed)
    scales = 10 ** (2 * torch.rand(units * taps, dtype=torch.float64))
    x, weight = (
        torch.randn(60, units * taps).double() * scales,
        torch.randn(4, units * taps).double(),
    )
    metric, y = Metric(ModeWeight(), ModeWeight((x.T @ x)[None])), x @ weight.T

    def least_squares(kept):
        own = x.unflatten(1, (units, taps))[:, list(kept)].flatten(1)
        solution = torch.linalg.lstsq(own, y).solution
        return solution.T, float((own @ solution - y).square().sum())

    order, errors = removal_order(weight, metric, taps)
    for count in range(1, units):
        expected, loss = least_squares(order[:count].tolist())
        assert float(errors[count]) == pytest.approx(loss, rel=1e-6)
        torch.testing.assert_close(on_units(weight, metric, order[:count], taps), expected)
    best = min(least_squares(kept)[1] for kept in itertools.combinations(range(units), units - 1))
    assert float(errors[units - 1]) == pytest.approx(best, rel=1e-6)
