"""Training a compressed model with transformers and peft."""

import copy
import pickle

import peft
import pytest
import torch
import transformers
from torch import nn

import tnlayers as tl
from tests.helpers import error, factorized, gpt, params, same_weights, tokens
from tests.nn.cases import PLAIN
from tests.shipping.models import LANGUAGE, llama, logits, shrunk


@pytest.mark.slow
def test_trainer_trains_saves_and_resumes_with_a_tied_table(tmp_path):
    start, data = shrunk(gpt()), [{"input_ids": ids, "labels": ids} for ids in tokens(1)[0]]

    def trained(name, **options):
        settings = transformers.TrainingArguments(
            tmp_path / name, 4, max_steps=4, save_steps=2, learning_rate=1e-2, use_cpu=True
        )
        model = copy.deepcopy(start)
        transformers.Trainer(model, settings, train_dataset=data).train(**options)
        return model.eval()

    whole = trained("whole")
    resumed = trained("resumed", resume_from_checkpoint=str(tmp_path / "whole" / "checkpoint-2"))
    assert same_weights(resumed, whole) and not same_weights(whole, start)
    for load in (tl.load, type(start).from_pretrained):
        loaded = load(tmp_path / "whole" / "checkpoint-4")
        assert same_weights(loaded, whole) and params(loaded) == params(start)


@pytest.mark.parametrize("form", ["skeleton", "lowrank"])
@pytest.mark.parametrize("name", LANGUAGE)
@pytest.mark.slow
def test_resizing_the_vocabulary_keeps_the_old_rows(name, form, tmp_path):
    model = shrunk(LANGUAGE[name](), form)
    before, count, size = logits(model), len(factorized(model)), params(model)
    table = model.resize_token_embeddings(100, pad_to_multiple_of=8)
    assert table is model.get_input_embeddings() and table.weight.shape == (104, 32)
    assert len(factorized(model)) == count and params(model) - size <= 7 * (12 + 33)
    torch.testing.assert_close(logits(model)[..., :97], before)
    tl.save(model, tmp_path)
    assert torch.equal(logits(tl.load(tmp_path)), logits(model))
    assert logits(model).shape[-1] == model.config.vocab_size == 104


def test_a_tensorized_table_is_resized_as_a_dense_one():
    model = tl.factorize(llama(), "tt", rank=4, include="*embed_tokens").eval()
    before = logits(model)
    with pytest.warns(UserWarning, match="dense again"):
        model.resize_token_embeddings(100)
    torch.testing.assert_close(logits(model)[..., :97], before)


def with_lora(model, targets):
    config = peft.LoraConfig(r=2, target_modules=targets, init_lora_weights=False)
    return peft.get_peft_model(copy.deepcopy(model), config).eval()


def adapted(model):
    names = (n for n, m in model.named_modules() if isinstance(m, peft.tuners.lora.LoraLayer))
    return {
        n.removeprefix("base_model.model.").removesuffix(".first").removesuffix(".second")
        for n in names
    }


@pytest.mark.parametrize("targets", ["all-linear", ["q_proj", "down_proj"]])
@pytest.mark.parametrize("by_helper", [False, True])
@pytest.mark.slow
def test_lora_adapts_what_it_would_in_the_dense_model_and_merges(targets, by_helper, tmp_path):
    dense = llama(tie_word_embeddings=True)
    model = shrunk(dense, "lowrank")
    tuned = with_lora(model, tl.lora_targets(model, targets) if by_helper else targets)
    assert adapted(tuned) == adapted(with_lora(dense, targets))
    expected = logits(tuned)
    assert error(expected, logits(model)) > 0.01
    tuned.save_pretrained(tmp_path / "adapter")
    again = peft.PeftModel.from_pretrained(copy.deepcopy(model), tmp_path / "adapter")
    with pytest.raises(tl.CompressionError, match="merge_and_unload"):
        tl.save(tuned, tmp_path / "merged")
    tl.save(tuned.merge_and_unload(), tmp_path / "merged")
    for other in (again, tl.decompress(again), tl.load(tmp_path / "merged")):
        assert error(logits(other), expected) < 1e-5


@pytest.mark.filterwarnings("ignore:Unsupported layer type")
def test_lora_trains_beside_a_tensorized_layer_and_merges_into_a_dense_one():
    dense = llama()
    tuned = with_lora(tl.factorize(dense, "tt", rank=4), "all-linear")
    assert adapted(tuned) == adapted(with_lora(dense, "all-linear"))
    expected = logits(tuned)
    with pytest.warns(UserWarning, match="turns dense"):
        merged = tuned.merge_and_unload()
    assert error(logits(merged), expected) < 1e-5


def test_lora_targets_names_a_mistake():
    model = shrunk(llama())
    with pytest.raises(tl.CompressionError, match="near names: 'q_proj'"):
        tl.lora_targets(model, ["qproj"])
    with pytest.raises(tl.CompressionError, match="modules_to_save"):
        tl.lora_targets(model, "embed_tokens")


WRITES = [
    "layer.weight.data += 1",
    "layer.weight.data = new",
    "layer.weight.data.copy_(new)",
    "layer.weight.data[0].zero_()",
    "layer.weight.detach().flatten()[3] = 0",
    "layer.weight.chunk(2)[1].mul_(2)",
    "layer.weight = nn.Parameter(new)",
    "nn.init.kaiming_uniform_(layer.weight)",
    "nn.init.xavier_uniform_(layer.weight)",
    "torch.add(new, new, out=layer.weight)",
    "torch._foreach_add_([layer.weight], 1)",
    "layer.weight.detach().numpy()[0] = 0",
    "layer.requires_grad_(False); layer.weight.requires_grad = True",
]


@pytest.mark.parametrize("case", PLAIN, ids=str)
@pytest.mark.parametrize("is_deferred", [False, True])
def test_a_write_to_a_rebuilt_weight_raises(case, is_deferred):
    layer = case.layer()
    if is_deferred:
        layer._defer()
    scope = {"layer": layer, "new": torch.ones(layer.weight.shape), "torch": torch, "nn": nn}
    for write in WRITES:
        with torch.no_grad(), pytest.raises((RuntimeError, ValueError), match=r"be lost|read-only"):
            exec(write, scope)
            pytest.fail(write)


def test_copies_of_a_rebuilt_weight_are_the_users_own():
    layer = tl.TTLinear(8, 8, rank=2)
    weight = layer.weight.detach()
    copies = [weight.clone(), weight * 1, copy.deepcopy(weight), pickle.loads(pickle.dumps(weight))]
    assert {type(own.zero_()) for own in copies} == {torch.Tensor} and weight.any()
    parameter = nn.Parameter(layer.weight)
    assert type(parameter) is nn.Parameter and not nn.init.zeros_(parameter).any()
    assert repr(weight).startswith("tensor(")
