"""What the releases wrote still opens. Version 1's folders and checkpoint are tested elsewhere."""

import json

import pytest
import timm
import torch
import transformers
from safetensors.torch import load_file

import tnlayers as tl
from tests.fixtures import Assorted, Pruned, Speller, Stacked, Zoo
from tests.helpers import FIXTURES, error, factorized, params
from tests.lightning.modules import Plain, loader, trainer
from tests.models import logits
from tnlayers.lightning import CompressionCallback, load_from_checkpoint

V1, V2, V3 = (FIXTURES / version for version in ("v1", "v2", "v3"))
MODELS = {
    "zoo": (V1, Zoo, "expected.safetensors", "zoo"),
    "speller": (V1, Speller, "speller.safetensors", "logits"),
    "assorted": (V2, Assorted, "outputs.safetensors", "assorted"),
    "stacked": (V3, Stacked, "outputs.safetensors", "stacked"),
    "pruned": (V3 / "pruned", Pruned, "outputs.safetensors", "pruned"),
}
OUTPUTS = load_file(V2 / "outputs.safetensors")


def assert_gives_its_output(name, model):
    folder, _, file, key = MODELS[name]
    truth = load_file(folder / file)
    torch.testing.assert_close(model(truth["ids"]), truth[key])


def loaded(name):
    folder, dense, *_ = MODELS[name]
    return tl.load(folder / name, model=dense())


def pickled(folder):
    return torch.load(folder / "pickled.pt", weights_only=False)


@pytest.mark.parametrize("name", MODELS)
def test_a_folder_and_a_state_dict_load(name):
    model = loaded(name)
    assert_gives_its_output(name, model)
    dense = tl.decompress(model)
    if name == "stacked":  # Its attribute was set for the fixture alone, and changes its output.
        assert (dense.gain, model.gain) == (1, 2)
        dense.gain = 2
    assert_gives_its_output(name, dense)
    for parameter in model.parameters():
        parameter.detach().zero_()
    model.load_state_dict(torch.load(MODELS[name][0] / "state_dicts.pt")[name])
    assert_gives_its_output(name, model)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_runs_and_can_be_saved(name, tmp_path):
    folder, dense, *_ = MODELS[name]
    model = pickled(folder)[name]
    assert_gives_its_output(name, model)
    assert params(model) == params(loaded(name))
    tl.save(model, tmp_path)
    assert_gives_its_output(name, tl.load(tmp_path, model=dense()))


def test_every_pickled_layer_can_be_truncated():
    for layer in factorized(pickled(V1)["zoo"]).values():
        before, size = layer.weight.detach(), params(layer)
        assert params(layer.truncate(rank=1)) < size and error(layer.weight, before) < 1


@pytest.mark.parametrize(("folder", "name"), [(V1, "speller"), (V2, "assorted"), (V3, "stacked")])
def test_a_pickled_report_opens(folder, name):
    saved = pickled(folder)
    assert str(saved["report"]) == str(tl.report(saved[name]))


def test_a_pickled_correction_and_its_model_open():
    saved = torch.load(V3 / "corrected.pt", weights_only=False)
    for model in (saved["corrected"], saved["correction"].apply(saved["quantized"])):
        torch.testing.assert_close(model(saved["x"]), saved["y"])
    assert "of the divergence is left" in str(saved["correction"].report)


def test_pickled_tensors_open():
    for tensor, dense in pickled(V1)["core"].values():
        torch.testing.assert_close((tensor * 2).torch(), 2 * dense)


@pytest.mark.parametrize("name", ["experts", "hosted"])
def test_a_transformers_folder_opens_by_either_loader(name):
    for load in (tl.load, transformers.AutoModelForCausalLM.from_pretrained):
        torch.testing.assert_close(logits(load(V2 / name)), OUTPUTS[name])


def test_a_folder_of_int8_weights_opens():
    torch.testing.assert_close(logits(tl.load(V2 / "int8")), OUTPUTS["int8"])


def test_a_timm_folder_opens_by_either_loader():
    by_timm = timm.create_model(f"local-dir:{V2 / 'timm'}", pretrained=True).eval()
    for model in (tl.load(V2 / "timm"), by_timm):
        torch.testing.assert_close(model(OUTPUTS["images"]), OUTPUTS["timm"])


def test_a_sentence_folder_opens():
    embeddings = tl.load(V2 / "sentence").encode(["w1 w2 w3", "w9 w4"], convert_to_tensor=True)
    torch.testing.assert_close(embeddings, OUTPUTS["sentence"])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("folder", [V2, V3], ids=["v2", "v3"])
def test_a_checkpoint_opens_and_resumes_to_its_next_stage(folder, tmp_path):
    module = load_from_checkpoint(Plain(16), folder / "staged.ckpt")
    torch.testing.assert_close(
        module.net(torch.ones(24)), load_file(folder / "outputs.safetensors")["staged"]
    )
    resumed, callback = Plain(16), CompressionCallback([0.7, 0.5], at_epochs=[1, 3])
    trainer(tmp_path, callback, max_epochs=4).fit(
        resumed, loader(), ckpt_path=folder / "staged.ckpt"
    )
    assert params(resumed) <= 0.5 * params(Plain(16)) < params(module)


def test_the_version_is_above_that_of_every_release():
    def numbers(version):
        return [int(part) for part in version.split(".")[:3]]

    for path in FIXTURES.glob("v[12]/*/tnlayers.json"):
        assert numbers(json.loads(path.read_text())["written_by"]) < numbers(tl.__version__)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_monitored_run_resumes_and_goes_back_to_the_stage_that_held(tmp_path):
    module, callback = Plain(16), CompressionCallback([0.7, 0.5], monitor="accuracy", min_metric=2)
    path = V3 / "monitored.ckpt"
    trainer(tmp_path, callback, max_epochs=20).fit(module, loader(), loader(), ckpt_path=path)
    assert params(load_from_checkpoint(Plain(16), path)) < params(module) < params(Plain(16))
    torch.testing.assert_close(module.net(torch.ones(24)), torch.load(V3 / "held.pt"))


def test_a_pickled_low_rank_bag_opens():
    layer, ids, output = torch.load(V3 / "bag.pt", weights_only=False)
    torch.testing.assert_close(layer(ids), output)
