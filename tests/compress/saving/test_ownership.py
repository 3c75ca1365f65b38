"""A save replaces only what an earlier one wrote, and brings the model's own tokenizer."""

import shutil

import huggingface_hub
import pytest
import timm
import torch
import transformers

import tnlayers as tl
from tests.compress.saving.test_folder import contents
from tests.compress.saving.test_save import edit
from tests.helpers import compress, factorized, gpt, mlp, same_weights, tokens
from tests.models import logits, shrunk, tokenizer

AUTO = transformers.AutoModelForCausalLM


@pytest.fixture(scope="module")
def small():
    torch.manual_seed(0)
    return shrunk(gpt())


def named(word, template=None):
    """A tokenizer that is told from others by one more word."""
    own = tokenizer()
    own.add_tokens([word])
    own.chat_template = template
    return own


def word_in(folder):
    return transformers.AutoTokenizer.from_pretrained(folder).convert_ids_to_tokens(97)


@pytest.mark.parametrize("first", [tl.save, lambda model, folder: model.save_pretrained(folder)])
def test_files_that_are_named_like_ours_stay(first, small, tmp_path):
    first(small, tmp_path)
    for name in ("tnlayers.log", "tnlayers.onnx", "pytorch_model.bin", "old/config.json"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    mine = {name: own for name, own in contents(tmp_path).items() if own == b"mine"}
    for model in (small, mlp()):
        tl.save(model, tmp_path, max_shard_size="20kB")
        assert mine.items() <= contents(tmp_path).items() and same_weights(tl.load(tmp_path), model)


def test_a_first_save_may_go_beside_a_log(small, tmp_path):
    (tmp_path / "tnlayers.log").write_text("mine")
    tl.save(small, tmp_path)
    assert (tmp_path / "tnlayers.log").read_text() == "mine"


def test_weights_that_someone_put_beside_ours_are_not_overwritten(small, tmp_path):
    tl.save(small, tmp_path, max_shard_size="20kB")
    (tmp_path / "model.safetensors").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(tl.CompressionError, match="did not save"):
        tl.save(small, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("by_us", [False, True])
def test_a_given_processor_takes_the_place_of_the_one_that_lies_there(by_us, small, tmp_path):
    old, folder = named("old", {"default": "{{ 1 }}", "tools": "{{ 2 }}"}), tmp_path / "a"
    tl.save(small, folder, processor=old) if by_us else old.save_pretrained(folder)
    (folder / "vocab_notes.json").write_text("mine")
    for place in (folder, tmp_path / "fresh"):
        tl.save(small, place, processor=named("new"))
    assert contents(folder) == contents(tmp_path / "fresh") | {"vocab_notes.json": b"mine"}
    assert word_in(folder) == "new" and not (folder / "additional_chat_templates").exists()


def test_a_tokenizer_that_the_user_changed_stays_whole(tmp_path):
    gpt().save_pretrained(tmp_path / "dense")
    named("first", "{{ 1 }}").save_pretrained(tmp_path / "dense")
    model = tl.factorize(AUTO.from_pretrained(tmp_path / "dense"), "lowrank", rank=4)
    tl.save(model, tmp_path / "small")
    named("edited", "{{ 1 }}").save_pretrained(tmp_path / "small")
    for _ in range(2):
        tl.save(model, tmp_path / "small")
        assert word_in(tmp_path / "small") == "edited"
        assert (tmp_path / "small" / "chat_template.jinja").exists()


def write_model(folder, word):
    gpt().save_pretrained(folder)
    if word:
        named(word).save_pretrained(folder)


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """A cache of the Hub with two revisions of `owner/model`; the Hub itself is out of reach."""
    repository = tmp_path / "cache" / "models--owner--model"
    (repository / "refs").mkdir(parents=True)
    for branch, commit in (("main", "a" * 40), ("old", "b" * 40)):
        (repository / "refs" / branch).write_text(commit)
        write_model(repository / "snapshots" / commit, branch)
        write_model(repository / "snapshots" / commit / "inner", f"{branch}_inner")
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    return tmp_path / "cache"


@pytest.mark.parametrize("cls", [AUTO, transformers.GPT2LMHeadModel])
@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({}, "main"),
        ({"revision": "old"}, "old"),
        ({"revision": "b" * 40, "subfolder": "inner"}, "old_inner"),
    ],
)
def test_the_tokenizer_comes_from_where_the_model_came(cls, options, word, cached, tmp_path):
    model = cls.from_pretrained("owner/model", cache_dir=cached, local_files_only=True, **options)
    tl.save(tl.factorize(model, "lowrank", rank=4), tmp_path / "small")
    assert word_in(tmp_path / "small") == word


@pytest.mark.parametrize(
    ("top", "inner", "expected"),
    [("model", "own", "own"), ("model", None, None), ("tokenizer", None, "top")],
)
def test_a_subfolder_gets_no_other_models_tokenizer(top, inner, expected, tmp_path):
    write_model(tmp_path / "dense" / "inner", inner)
    named("top").save_pretrained(tmp_path / "dense")
    if top == "model":
        gpt().save_pretrained(tmp_path / "dense")
    tl.save(AUTO.from_pretrained(tmp_path / "dense", subfolder="inner"), tmp_path / "small")
    found = (tmp_path / "small" / "tokenizer.json").exists() and word_in(tmp_path / "small")
    assert (found or None) == expected


@pytest.mark.parametrize(("saved", "cast"), [("bfloat16", "float32"), ("float32", "bfloat16")])
def test_the_config_has_the_dtype_of_the_weights(saved, cast, tmp_path):
    gpt().to(getattr(torch, saved)).save_pretrained(tmp_path / "dense")
    model = AUTO.from_pretrained(tmp_path / "dense").to(getattr(torch, cast))
    model = tl.factorize(model, "lowrank", rank=4)
    tl.save(model, tmp_path / "small")
    again = AUTO.from_pretrained(tmp_path / "small")
    assert again.dtype is getattr(torch, cast) and torch.equal(logits(again), logits(model))


@pytest.fixture(scope="module")
def stock():
    torch.manual_seed(0)
    return compress(gpt(), tokens(), keep_params=0.8, stock=True)


def assert_opens_as(folder, model):
    for loaded in (AUTO.from_pretrained(folder), tl.load(folder)):
        assert torch.equal(logits(loaded), logits(model)) and not factorized(loaded)
        with pytest.raises(tl.CompressionError, match="no report"):
            tl.report(loaded)
    before = contents(folder)
    with pytest.raises(tl.CompressionError, match="did not save"):
        tl.save(mlp(), folder)
    assert contents(folder) == before


@pytest.mark.parametrize("sizes", [("5GB", "5GB"), ("20kB", "5GB"), ("5GB", "20kB")])
@pytest.mark.parametrize(
    ("old", "new"), [("small", "dense"), ("small", "stock"), ("stock", "dense")]
)
def test_save_pretrained_of_a_plain_model_over_ours(old, new, sizes, small, stock, tmp_path):
    models = {"small": small, "stock": stock, "dense": gpt()}
    tl.save(models[old], tmp_path / "used", max_shard_size=sizes[0])
    for name in ("used", "fresh"):
        models[new].save_pretrained(tmp_path / name, max_shard_size=sizes[1])
    assert contents(tmp_path / "used") == contents(tmp_path / "fresh")
    assert_opens_as(tmp_path / "used", models[new])


@pytest.mark.parametrize("old", ["small", "stock"])
def test_the_same_from_a_process_without_tnlayers(old, small, stock, tmp_path):
    tl.save({"small": small, "stock": stock}[old], tmp_path / "used")
    (dense := gpt()).save_pretrained(tmp_path / "fresh")
    shutil.copytree(tmp_path / "fresh", tmp_path / "used", dirs_exist_ok=True)
    assert_opens_as(tmp_path / "used", dense)


def test_timm_may_save_a_dense_model_over_ours(tmp_path):
    dense, x = timm.create_model("test_resnet").eval(), torch.randn(1, 3, 32, 32)
    tl.save(tl.factorize(dense, rank=2), tmp_path)
    timm.models._hub.save_for_hf(dense, tmp_path, safe_serialization=True)
    assert torch.equal(tl.load(tmp_path)(x), dense(x))


@pytest.mark.parametrize("write", [tl.save, lambda model, folder: model.save_pretrained(folder)])
@pytest.mark.parametrize("formats", ["skeleton", "narrow"])
def test_a_dense_config_gives_no_random_layers(write, formats, cached):
    model, options = compress(gpt(), tokens(), formats=formats), {"ignore_mismatched_sizes": True}
    folder = cached / "models--owner--model" / "snapshots" / ("a" * 40)
    shutil.rmtree(folder)
    write(model, folder)
    assert same_weights(AUTO.from_pretrained(folder, config=gpt().config, **options), model)
    options |= {"cache_dir": cached, "local_files_only": True}
    with pytest.raises(tl.CompressionError, match=r"tnlayers\.load"):
        AUTO.from_pretrained("owner/model", config=gpt().config, **options)


def test_a_folder_with_a_damaged_manifest_can_be_saved_anew(tmp_path):
    tl.save(mlp(), tmp_path)
    edit(tmp_path, lambda manifest: manifest.pop("layers"))
    tl.save(model := mlp(), tmp_path)
    assert same_weights(tl.load(tmp_path), model)
