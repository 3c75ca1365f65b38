"""Removing whole residual branches."""

import copy

import pytest
import torch
import torchvision
import transformers
from torch import nn

import tnlayers as tl
from tests import models
from tests.compress.methods.transformers_models import (
    MODELS,
    check_life_cycle,
    lively,
    output,
    written,
)
from tests.helpers import compress, error, macs, params, snapshot, tokens
from tests.lightning.modules import Plain, loader, trainer
from tnlayers.lightning import CompressionCallback, load_from_checkpoint


class Block(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.norm, self.up, self.down = nn.LayerNorm(24), nn.Linear(24, 64), nn.Linear(64, 24)
        self.down.weight.data *= size

    def forward(self, x):
        y = self.down(self.up(self.norm(x)).relu_())
        y += x
        return y


def network():
    """The second branch adds only its bias."""
    return nn.Sequential(Block(1), Block(0), Block(1), nn.Linear(24, 4)).eval()


def removed(model):
    return [name for name, own in model.named_modules() if type(own).__name__ == "RemovedBranch"]


def test_the_idle_branch_goes_and_takes_no_arithmetic():
    model, x = network(), torch.randn(600, 24)
    small = compress(model, x, keep_params=0.7, formats="branches")
    assert sorted(removed(small)) == ["1.down", "1.norm", "1.up"]
    assert error(small(x), model(x)) < 1e-5
    assert macs(model, x[:1]) - macs(small, x[:1]) == 2 * 24 * 64
    rows = tl.report(small).layers
    assert [(row.format, row.rank, row.macs.after) for row in rows[2:4]] == [("branches", 0, 0)] * 2


def test_the_bias_takes_the_mean_of_what_the_branch_gave():
    model, x = nn.Sequential(Block(1), nn.Linear(24, 4)).eval(), torch.randn(2000, 24)
    small = compress(model, x, keep_params=0.1, formats="branches")
    assert error(small[0].down.bias, (model[0](x) - x).mean(0)) < 0.05


def test_it_loads_into_a_dense_or_another_compressed_model(tmp_path):
    model, x = network(), torch.randn(600, 24)
    small = compress(model, x, keep_params=0.5, formats=["branches", "narrow", "lowrank"])
    tl.save(small, tmp_path)
    for fresh in (network(), compress(model, x, keep_params=0.1, formats="branches")):
        assert torch.equal(tl.load(tmp_path, model=fresh)(x), small(x))


def test_training_can_bring_a_decompressed_branch_back():
    x = torch.randn(600, 24)
    dense = tl.decompress(compress(network(), x, keep_params=0.7, formats="branches"))
    dense(x).square().sum().backward()
    assert not dense[1].down.weight.any() and dense[1].down.weight.grad.any()


@pytest.mark.parametrize("name", list(MODELS)[:-1])
def test_the_branches_of_any_transformer_are_found_and_removed(name, tmp_path):
    build, data = MODELS[name]
    model, batches = lively(build()), data()
    before = snapshot(model)
    small = compress(model, batches, keep_params=0.7, formats="branches")
    assert params(small) <= 0.7 * params(model) and snapshot(model) == before
    assert not [note for note in tl.report(small).skipped if "branches" in note]
    check_life_cycle(model, small, batches[0], tmp_path)


def test_a_model_without_its_first_attention_still_generates_with_a_cache():
    model, ids = lively(models.llama()), tokens()
    model.model.layers[0].self_attn.o_proj.weight.data.zero_()
    small = compress(model, ids, keep_params=0.9, formats="branches")
    assert "model.layers.0.self_attn" in removed(small)
    torch.testing.assert_close(written(small, ids[0]), written(model, ids[0]))


def test_a_residual_network_loses_a_block_whose_result_is_written_to():
    model = torchvision.models.ResNet(torchvision.models.resnet.BasicBlock, [2, 1, 1, 1]).eval()
    model.layer1[1].conv2.weight.data.zero_()
    x = torch.randn(16, 3, 32, 32)
    small = compress(model, x, keep_params=0.99, formats="branches", effort="quick")
    assert {name[:8] for name in removed(small)} == {"layer1.1"}
    assert error(small(x), model(x)) < 1e-5
    small.train()(x).sum().backward()


def test_torchs_own_encoder_runs_without_a_branch():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    model, x = nn.TransformerEncoder(layer, 2).eval(), torch.randn(64, 6, 16)
    model.layers[0].self_attn.out_proj.weight.data.zero_()
    small = compress(model, x, keep_params=0.8, formats="branches")
    assert removed(small) == ["layers.0.self_attn"]
    with torch.no_grad():
        assert error(small(x), model(x)) < 1e-5
        assert error(tl.decompress(small)(x), model(x)) < 1e-5


class Watched(Block):
    def forward(self, x):
        return super().forward(x) * isinstance(self.norm, nn.LayerNorm)


def test_a_branch_that_the_model_depends_on_otherwise_stays():
    model = nn.Sequential(Watched(0), Block(1), nn.Linear(24, 4)).eval()
    small = compress(model, torch.randn(600, 24), keep_params=0.6, formats="branches")
    assert {name[0] for name in removed(small)} == {"1"}
    assert any("'0.down' were kept" in note for note in tl.report(small).skipped)


def test_an_excluded_layer_keeps_its_branch():
    small = compress(
        network(), torch.randn(600, 24), keep_params=0.7, formats="branches", exclude="1.up"
    )
    assert removed(small) and not any(name[0] == "1" for name in removed(small))


def test_lora_passes_over_the_layers_that_are_gone():
    peft = pytest.importorskip("peft")
    model, ids = lively(models.bert()), tokens()
    model.bert.encoder.layer[0].output.dense.weight.data.zero_()
    small = compress(model, ids, keep_params=0.9, formats="branches")
    expected = output(small, ids[0])
    adapted = peft.get_peft_model(small, peft.LoraConfig(target_modules=["dense", "query"]))
    torch.testing.assert_close(output(adapted.eval(), ids[0]), expected)


@pytest.mark.parametrize("options", [{"effort": "thorough"}, {"distill_steps": 10}])
def test_a_model_without_a_branch_is_distilled(options):
    model, x = network(), torch.randn(2000, 24)
    small = compress(model, x, keep_params=0.4, formats="branches", **options)
    if "effort" in options:
        plain = compress(model, x, keep_params=0.4, formats="branches")
        assert error(small(x), model(x)) < 0.9 * error(plain(x), model(x))
    else:  # That trains only new layers.
        assert any("Nothing was distilled" in note for note in tl.report(small).skipped)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_callback_removes_branches_in_stages_and_a_checkpoint_holds_that(tmp_path):
    module = Plain()
    module.net = network().train()
    fresh, callback = copy.deepcopy(module), CompressionCallback([0.7, 0.4], formats="branches")
    run = trainer(tmp_path, callback, max_epochs=2)
    run.fit(module, loader())
    assert len(removed(module.net)) == 6
    assert set(run.optimizers[0].param_groups[0]["params"]) <= set(module.parameters())
    run.save_checkpoint(tmp_path / "last.ckpt")
    x = torch.randn(5, 24)
    assert torch.equal(load_from_checkpoint(fresh, tmp_path / "last.ckpt").net(x), module.net(x))


def test_the_result_can_be_compressed_again_and_quantized(tmp_path):
    quantization = pytest.importorskip("torchao.quantization")
    model, ids = lively(models.llama()), tokens()
    small = compress(model, ids, keep_params=0.8, formats="branches")
    smaller = compress(small, ids, keep_params=0.8, formats=["heads", "branches", "lowrank"])
    assert set(removed(small)) <= set(removed(smaller)) and params(smaller) <= 0.8 * params(small)
    check_life_cycle(model, smaller, ids[0], tmp_path)
    expected = output(smaller, ids[0])
    quantization.quantize_(smaller, quantization.Int8WeightOnlyConfig())
    assert error(output(smaller, ids[0]), expected) < 0.1


def test_t5_hands_its_position_biases_past_an_attention_that_is_gone():
    sizes = {"d_model": 32, "d_kv": 8, "d_ff": 64, "num_layers": 3, "num_heads": 4}
    config = transformers.T5Config(vocab_size=97, decoder_start_token_id=0, **sizes)
    model = lively(transformers.T5ForConditionalGeneration(config))
    model.encoder.block[1].layer[0].SelfAttention.o.weight.data.zero_()
    batches = [models.inputs(model, ids) for ids in tokens()]
    small = compress(model, batches, keep_params=0.95, formats=["heads", "branches"])
    assert {name[:15] for name in removed(small)} == {"encoder.block.1"}
    assert error(output(small, batches[0]), output(model, batches[0])) < 1e-5
