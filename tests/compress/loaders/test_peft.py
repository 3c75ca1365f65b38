"""Fine-tuning a compressed model, with LoRA or with `Trainer`."""

import copy

import peft
import pytest
import transformers

import tnlayers as tl
from tests.helpers import error, gpt, params, same_weights, tokens
from tests.models import llama, logits, shrunk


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


def test_an_adapter_of_a_compressed_model_is_never_put_on_the_dense_one(tmp_path):
    llama().save_pretrained(tmp_path / "dense")
    load = transformers.AutoModelForCausalLM.from_pretrained
    model = shrunk(load(tmp_path / "dense"), "lowrank")
    tl.save(model, tmp_path / "small")
    with_lora(model, "all-linear").save_pretrained(tmp_path / "of unsaved")
    with pytest.raises((OSError, ValueError), match="compressed by tnlayers"):
        peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "of unsaved")

    tuned = with_lora(load(tmp_path / "small"), "all-linear")
    tuned.save_pretrained(tmp_path / "of saved")
    again = peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "of saved")
    assert error(logits(again), logits(tuned)) < 1e-5
