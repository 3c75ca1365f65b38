"""What other libraries do to a compressed model, or hand us, on tiny models of ours."""

import copy

import accelerate
import peft
import pytest
import torch
import transformers
from torch import nn
from torch.nn.utils import prune

import tnlayers as tl
from tests.helpers import ConvNet, compress, error, factorized, images, mlp, params, tokens, vectors
from tests.models import llama, logits, shrunk


@pytest.mark.parametrize("form", ["tt", "cp", "tucker", "skeleton"])
def test_offloaded_factors_give_the_same_outputs(form, tmp_path):
    small = tl.factorize(llama(), form, rank=4, include="*.mlp.*").eval()
    small.save_pretrained(tmp_path / "small")
    places = {"model.layers": "disk", "model.embed_tokens": "cpu", "lm_head": "cpu"}
    places |= {"model.norm": "cpu", "model.rotary_emb": "cpu"}
    loaded = transformers.AutoModelForCausalLM.from_pretrained(
        tmp_path / "small", device_map=places, offload_folder=tmp_path / "offload"
    )
    for own in (loaded, accelerate.cpu_offload(copy.deepcopy(small), "cpu")):
        torch.testing.assert_close(logits(own), logits(small))
        assert all(p.is_meta for p in own.model.layers.parameters())


@pytest.mark.parametrize("how", ["copy", "inplace", "load", "from_pretrained"])
def test_a_new_model_around_a_compressed_backbone_leaves_it_as_it_is(how, tmp_path):
    class Tagger(transformers.LlamaPreTrainedModel):
        def __init__(self, backbone):
            super().__init__(backbone.config)
            self.backbone, self.head = backbone, nn.Linear(4, 2)
            self.post_init()

    small = compress(llama(), tokens(), keep_params=0.6, effort="quick", inplace=how == "inplace")
    if how in ("load", "from_pretrained"):
        tl.save(small, tmp_path)
        small = (tl.load if how == "load" else type(small).from_pretrained)(tmp_path)
    before = logits(small)
    assert torch.equal(logits(Tagger(small).backbone), before)


def test_a_dense_model_may_have_a_list_named_kernels(tmp_path):
    model = llama()
    model.kernels = nn.ModuleDict({"a": nn.Module()})
    model.kernels.a.kernels = nn.ParameterList([torch.ones(2)])
    model.save_pretrained(tmp_path)
    other = transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path)
    assert torch.equal(other.model.norm.weight, model.model.norm.weight)


def test_save_pretrained_gathers_no_state_on_a_rank_that_passes_none(tmp_path, monkeypatch):
    small = shrunk(llama())
    monkeypatch.setattr(small, "state_dict", lambda: pytest.fail("gathered"))
    small.save_pretrained(tmp_path, state_dict={}, is_main_process=False)


def test_a_lora_config_serves_a_dense_model_afterwards():
    config = peft.LoraConfig(target_modules=["q_proj"], rank_pattern={"q_proj": 2})
    peft.get_peft_model(shrunk(llama()), config)
    assert config.target_modules == {"q_proj"} and config.rank_pattern == {"q_proj": 2}
    assert peft.get_peft_model(llama(), config).targeted_module_names


def adapters(model):
    return {n: m for n, m in model.named_modules() if isinstance(m, peft.tuners.lora.LoraLayer)}


def test_the_patterns_and_exclusions_of_a_config_reach_the_factors(tmp_path):
    small = tl.factorize(llama(), "lowrank", rank=6, exclude=["lm_head", "*embed*"]).eval()
    config = peft.LoraConfig(
        r=4,
        target_modules="all-linear",
        exclude_modules=["k_proj"],
        rank_pattern={"q_proj": 2},
        alpha_pattern={"q_proj": 6},
        init_lora_weights=False,
    )
    tuned = peft.get_peft_model(copy.deepcopy(small), config).eval()
    found = {name: (m.r["default"], m.scaling["default"]) for name, m in adapters(tuned).items()}
    assert not any("k_proj" in name for name in found) and any("q_proj" in name for name in found)
    assert all(own == ((2, 3) if "q_proj" in name else (4, 2)) for name, own in found.items())
    tuned.save_pretrained(tmp_path)
    assert torch.equal(logits(peft.PeftModel.from_pretrained(small, tmp_path)), logits(tuned))


def test_an_ia3_adapter_reloads(tmp_path):
    small = tl.factorize(llama(), "lowrank", rank=6, exclude=["lm_head", "*embed*"]).eval()
    tuned = peft.get_peft_model(copy.deepcopy(small), peft.IA3Config(init_ia3_weights=False)).eval()
    tuned.save_pretrained(tmp_path)
    assert not torch.equal(logits(small), logits(tuned))
    assert torch.equal(logits(peft.PeftModel.from_pretrained(small, tmp_path)), logits(tuned))


def test_the_effective_weight_under_a_pruning_mask_is_compressed():
    model, x, formats = mlp(), vectors(), ["lowrank"]
    for layer in model[::2]:
        prune.l1_unstructured(layer, "weight", 0.5)
    plain = mlp()
    for ours, theirs in zip(plain[::2], model[::2], strict=True):
        ours.load_state_dict({"weight": theirs.weight, "bias": theirs.bias})
    small, expected = (compress(own, x, keep_params=0.5, formats=formats) for own in (model, plain))
    assert params(small) <= 0.5 * params(model) and prune.is_pruned(model)
    assert error(small(x[0]), expected(x[0])) < 1e-3


class Noted(torch.Tensor):
    """Like MONAI's `MetaTensor`, it spreads to whatever is computed from it."""


def test_batches_of_a_tensor_subclass_do_not_reach_the_weights():
    model, x = ConvNet().eval(), images()
    small = compress(model, [own.as_subclass(Noted) for own in x], keep_params=0.5)
    assert {type(own) for own in small.state_dict().values()} == {torch.Tensor}
    assert factorized(small) and torch.equal(small(x[0]), compress(model, x, keep_params=0.5)(x[0]))
