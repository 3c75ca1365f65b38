"""A new method needs nothing but the protocol, from the search to a checkpoint."""

import copy
import json
from dataclasses import dataclass

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tnlayers as tl
from tests.helpers import compress, error, macs, params
from tests.lightning.modules import Plain, loader, trainer
from tnlayers.compress._analysis._layer import Layer
from tnlayers.compress._edits._records import Assign, Resize, SetAttribute
from tnlayers.compress._methods import _listing
from tnlayers.compress._methods._dense import plain_stand_in
from tnlayers.compress._methods._protocol import Choice, Cost, Curve, Cut, Objections
from tnlayers.compress._modules import _registry
from tnlayers.core._fit import on_units, removal_order
from tnlayers.lightning import CompressionCallback, load_from_checkpoint

HEAD = 4


class Attention(nn.Module):
    """Of its six heads, only the second and the fifth reach the output."""

    def __init__(self):
        super().__init__()
        self.num_heads = 6
        self.q, self.k, self.v, self.o = (nn.Linear(24, 24) for _ in range(4))
        self.o.weight.data[:, torch.arange(24) // HEAD % 3 != 1] = 0

    def forward(self, x):
        x = torch.stack([x, x.roll(1, -1), x.flip(-1)], -2)
        parts = (f(x).unflatten(-1, (self.num_heads, HEAD)) for f in (self.q, self.k, self.v))
        mixed = F.scaled_dot_product_attention(*(own.transpose(-2, -3) for own in parts))
        return self.o(mixed.transpose(-2, -3).flatten(-2)).mean(-2)


@dataclass(frozen=True)
class FewerHeads:
    layer: Layer
    heads: int

    def fit(self, target, metric, effort):
        return self.from_estimate(removal_order(target[0], metric, HEAD), target, lambda: metric)

    def from_estimate(self, kept, target, metric):
        heads = kept[0][: self.heads].sort().values
        units = (HEAD * heads[:, None] + torch.arange(HEAD)).flatten()
        columns = on_units(target[0], metric(), heads, HEAD)
        return [torch.zeros_like(target).index_copy(2, units, columns[None]), units]

    def approximation(self, fit):
        return fit[0]

    def stand_ins(self, fit, bias_shift, input_sizes):
        stand_in = plain_stand_in(self.layer, self.layer.dense, fit[0], bias_shift)
        stand_in.units = fit[1]
        return {self.layer: stand_in}

    def gain_parameter(self, stand_in):
        return None

    def edits(self, stand_ins):
        name, new = self.layer.name, stand_ins[self.layer]
        path, size = name.removesuffix(".o"), len(new.units)
        return [
            Assign(name, new),
            Resize(name, "inputs", 24, size, units=new.units),
            *(Resize(f"{path}.{own}", "outputs", 24, size, units=new.units) for own in "qkv"),
            SetAttribute(path, "num_heads", self.heads),
        ]


class Heads:
    name = "heads"

    def choices(self, structure):
        def choice(layer, heads):
            whole, gone = Choice.unchanged(layer).cost, 1 - heads / 6
            saving = Cost(round(gone * 24 * 24), round(gone * whole.macs))
            cost = Cost(
                whole.params - 4 * saving.params - 3 * HEAD * (6 - heads),
                whole.macs - 4 * saving.macs,
            )
            cut = Cut(tuple(layer.name[:-1] + own for own in "qkv"), (), HEAD * heads, 24)
            return Choice(cost, FewerHeads(layer, heads), self.name, self.name, heads, cut, saving)

        ends = (own for own in structure.layers if own.name.endswith(".o"))
        return {layer: [choice(layer, heads) for heads in range(1, 6)] for layer in ends}

    def rehearse(self, structure, rehearsal):
        return Objections({}, {})

    def estimate(self, choices, target, metric, effort, share):
        order, errors = removal_order(target[0], metric, HEAD)
        losses = {choice.name: float(errors[choice.level]) for choice in choices}
        return [Curve(losses, {choices[-1].name: [order]}, is_exact=True)]


@pytest.fixture(autouse=True)
def _with_heads():
    _listing.METHODS.append(Heads())
    _registry.METHOD_NAMES.append("heads")
    yield
    del _listing.METHODS[-1], _registry.METHOD_NAMES[-1]


def network():
    return nn.Sequential(Attention(), nn.Linear(24, 4))


def test_it_competes_and_its_result_saves_loads_and_decompresses(tmp_path):
    model, x = network(), torch.randn(600, 24)
    small = compress(model, x, keep_params=0.38)
    assert (small[0].num_heads, model[0].num_heads) == (2, 6) and error(small(x), model(x)) < 1e-4
    rows = tl.report(small).layers
    assert [row.format for row in rows] == ["heads"] * 4 + ["dense"]
    assert sum(row.macs.after for row in rows) == macs(small[0].q, x[:3]) * 4 + 24 * 4

    tl.save(small, tmp_path)
    for fresh in (network(), compress(model, x, keep_params=0.7, formats="heads")):
        loaded = tl.load(tmp_path, model=fresh)
        assert loaded[0].num_heads == 2 and torch.equal(loaded(x), small(x))
        dense = tl.decompress(loaded)
        assert vars(dense[0]).keys() == vars(model[0]).keys() and repr(dense) == repr(model)
        assert dense[0].num_heads == 6 and error(dense(x), small(x)) < 1e-5


@pytest.mark.parametrize("attribute", ["forward", "_modules", "absent"])
def test_a_folder_sets_only_plain_attributes_that_the_model_has(attribute, tmp_path):
    tl.save(compress(network(), torch.randn(600, 24), keep_params=0.38), tmp_path)
    manifest, fresh = json.loads((tmp_path / "tnlayers.json").read_text()), network()
    manifest["layers"]["0"]["attributes"][attribute] = 1
    (tmp_path / "tnlayers.json").write_text(json.dumps(manifest))
    with pytest.raises(tl.CompressionError, match=f"no plain attribute '{attribute}'"):
        tl.load(tmp_path, model=fresh)
    assert fresh[0].num_heads == 6 and params(fresh) == params(network())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_callback_makes_its_edits_in_stages_and_a_checkpoint_holds_them(tmp_path):
    module = Plain()
    module.net = network()
    fresh, run = (
        copy.deepcopy(module),
        trainer(tmp_path, CompressionCallback([0.7, 0.4], formats="heads"), max_epochs=2),
    )
    run.fit(module, loader())
    assert module.net[0].num_heads == 2 and module.net[0].q.out_features == 2 * HEAD
    assert set(run.optimizers[0].param_groups[0]["params"]) <= set(module.parameters())
    run.save_checkpoint(tmp_path / "last.ckpt")
    x = torch.randn(5, 24)
    assert torch.equal(load_from_checkpoint(fresh, tmp_path / "last.ckpt").net(x), module.net(x))
