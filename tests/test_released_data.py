"""State dicts and pickles that release 1 wrote. Folders and checkpoints are tested elsewhere."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import tnlayers as tl
from tests.fixtures import Speller, Zoo
from tests.helpers import error, factorized, params

V1 = Path(__file__).parent / "fixtures" / "v1"
MODELS = {
    "zoo": (Zoo, "expected.safetensors", "zoo"),
    "speller": (Speller, "speller.safetensors", "logits"),
}


def assert_gives_its_output(name, model):
    _, file, key = MODELS[name]
    truth = load_file(V1 / file)
    torch.testing.assert_close(model(truth["ids"]), truth[key])


@pytest.fixture
def pickled():
    return torch.load(V1 / "pickled.pt", weights_only=False)


@pytest.mark.parametrize("name", MODELS)
def test_a_state_dict_loads(name):
    model = tl.load(V1 / name, model=MODELS[name][0]())
    for parameter in model.parameters():
        parameter.detach().zero_()
    model.load_state_dict(torch.load(V1 / "state_dicts.pt")[name])
    assert_gives_its_output(name, model)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_runs_and_can_be_saved(name, pickled, tmp_path):
    assert_gives_its_output(name, pickled[name])
    assert params(pickled[name]) == params(tl.load(V1 / name, model=MODELS[name][0]()))
    tl.save(pickled[name], tmp_path)
    assert_gives_its_output(name, tl.load(tmp_path, model=MODELS[name][0]()))


def test_every_pickled_layer_can_be_truncated(pickled):
    for layer in factorized(pickled["zoo"]).values():
        before, size = layer.weight.detach(), params(layer)
        assert params(layer.truncate(rank=1)) < size and error(layer.weight, before) < 1


def test_a_pickled_report_and_pickled_tensors_open(pickled):
    assert str(pickled["report"]) == str(tl.report(pickled["speller"]))
    for tensor, dense in pickled["core"].values():
        torch.testing.assert_close((tensor * 2).torch(), 2 * dense)
