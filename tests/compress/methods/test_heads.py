"""Removing attention heads."""

import copy
import json

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tnlayers as tl
from tests import models
from tests.compress.methods.transformers_models import MODELS, check_life_cycle, lively, output
from tests.helpers import compress, error, macs, params, snapshot, tokens
from tests.lightning.modules import Plain, loader, trainer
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


def network():
    return nn.Sequential(Attention(), nn.Linear(24, 4))


def test_it_competes_and_its_result_saves_loads_and_decompresses(tmp_path):
    model, x = network(), torch.randn(600, 24)
    small = compress(model, x, keep_params=0.38, formats=["heads", "skeleton"])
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
    tl.save(compress(network(), torch.randn(600, 24), keep_params=0.38, formats="heads"), tmp_path)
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


@pytest.mark.parametrize("name", MODELS)
def test_the_heads_of_any_layout_are_found_and_removed(name, tmp_path):
    build, data = MODELS[name]
    model, batches = lively(build()), data()
    before = snapshot(model)
    small = compress(model, batches, keep_params=0.94, formats="heads")
    report = tl.report(small)
    assert params(small) <= 0.94 * params(model) and snapshot(model) == before
    assert {row.format for row in report.layers} == {"heads", "dense"}
    assert not [note for note in report.skipped if "heads" in note]
    check_life_cycle(model, small, batches[0], tmp_path)


def test_grouped_queries_go_by_groups_and_the_idle_group_goes():
    model = lively(models.llama(num_attention_heads=8, num_key_value_heads=4, num_hidden_layers=1))
    model.model.layers[0].self_attn.o_proj.weight.data[:, 8:16] = 0
    small = compress(model, tokens(), keep_params=0.97, formats="heads")
    attention, ids = small.model.layers[0].self_attn, tokens(1)[0]
    assert (attention.q_proj.out_features, attention.k_proj.out_features) == (24, 12)
    assert error(output(small, ids), output(model, ids)) < 1e-4
    assert {row.rank for row in tl.report(small).layers if row.format == "heads"} == {6}


class Rescaled(Attention):
    def forward(self, x):
        return super().forward(x) / self.num_heads


def test_an_attention_that_depends_on_its_number_of_heads_keeps_them():
    model = nn.Sequential(Rescaled(), nn.Linear(24, 4))
    small = compress(model, torch.randn(600, 24), keep_params=0.6, formats=["heads", "lowrank"])
    assert small[0].num_heads == 6
    assert any("kept its heads" in note for note in tl.report(small).skipped)


def test_whisper_keeps_the_heads_by_which_it_times_its_words():
    build, data = MODELS["whisper"]
    model = lively(build())
    model.generation_config.alignment_heads = [[1, 3]]
    small = compress(model, data(), keep_params=0.8, formats="heads")
    assert all(own.encoder_attn.num_heads == 4 for own in small.model.decoder.layers)


@pytest.mark.usefixtures("own_formats")
def test_a_format_that_the_user_has_named_heads_wins():
    class Mine(tl.LowRankLinear):
        pass

    tl.register_format("heads", Mine)
    small = compress(network(), torch.randn(600, 24), keep_params=0.5, formats="heads")
    assert small[0].num_heads == 6 and any(type(own) is Mine for own in small.modules())
