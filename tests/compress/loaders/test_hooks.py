"""Our patches of other libraries: each finds its target, and leaves dense models as they were."""

import importlib
import inspect
import json
import pkgutil
import subprocess
import sys

import pytest

import tnlayers  # noqa: F401
from tests.helpers import ROOT
from tnlayers.compress._loaders import _hooks

MODELS = "transformers.modeling_utils:PreTrainedModel"
DIFFUSERS = "diffusers.models.modeling_utils:ModelMixin"
# Each function that we wrap, with the first parameters that its wrapper relies on.
TARGETS = {
    "transformers:PreTrainedConfig.get_config_dict": "cls pretrained_model_name_or_path",
    "transformers.models.auto.auto_factory:_BaseAutoModelClass.from_pretrained": "cls",
    f"{MODELS}.post_init": "self",
    f"{MODELS}._initialize_weights": "self module",
    f"{MODELS}.from_pretrained": "cls pretrained_model_name_or_path",
    f"{MODELS}.save_pretrained": "self save_directory",
    f"{MODELS}._upload_modified_files": "self working_dir",
    f"{MODELS}.resize_token_embeddings": "self",
    "diffusers:ConfigMixin.from_config": "cls config",
    f"{DIFFUSERS}.from_pretrained": "cls pretrained_model_name_or_path",
    f"{DIFFUSERS}.save_pretrained": "self save_directory is_main_process",
    "timm.models:load_pretrained": "model pretrained_cfg",
    "timm.models._builder:load_pretrained": "model pretrained_cfg",
    "timm.models._hub:save_for_hf": "model save_directory",
    "sentence_transformers.models:Dense.save_torch_weights": "self output_path",
    "sentence_transformers.models:Dense.load_torch_weights": "cls model_name_or_path",
    "peft.tuners.tuners_utils:_maybe_include_all_linear_layers": "peft_config model",
    "peft.tuners.tuners_utils:BaseTuner.inject_adapter": "self model adapter_name",
    "peft:PeftConfig.save_pretrained": "self save_directory",
    "opacus:GradSampleModule.iterate_submodules": "self module",
    "opacus.grad_sample.grad_sample_module:requires_grad": "module recurse",
    "opacus:GradSampleModule.validate": "cls module",
    "huggingface_hub:PyTorchModelHubMixin._save_pretrained": "self save_directory",
    "huggingface_hub:PyTorchModelHubMixin._load_as_safetensor": "cls model model_file",
    **{
        f"{package}.trainer.connectors.checkpoint_connector:_CheckpointConnector.{name}": "self"
        for package in ("pytorch_lightning", "lightning.pytorch")
        for name in ("dump_checkpoint", "restore_model")
    },
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("target", TARGETS)
def test_it_is_wrapped_and_still_takes_what_we_pass(target):
    importlib.import_module(DIFFUSERS.partition(":")[0])  # Its import patches the config too.
    found, expected = pkgutil.resolve_name(target), TARGETS[target].split()
    function = getattr(found, "__func__", found)
    assert function._tnlayers_wrapper.__module__.startswith("tnlayers.")
    assert list(inspect.signature(function).parameters)[: len(expected)] == expected


def test_every_wrapper_has_a_target_above():
    calls = sum(
        path.read_text().count("    wrap(") for path in ROOT.glob("tnlayers/compress/_loaders/*.py")
    )
    # One call wraps timm's loader in two places, and two serve both packages of Lightning.
    assert calls == len(TARGETS) - 3


@pytest.mark.parametrize("name", _hooks._PATCHES)
def test_a_library_that_has_lost_the_target_is_still_imported_with_a_warning(name):
    with pytest.warns(UserWarning, match=f"does not know this version of {name}"):
        _hooks._patch(name, importlib.import_module("json"))


@pytest.mark.slow
def test_dense_models_are_saved_loaded_resized_and_adapted_as_without_us(tmp_path):
    def run(name, *flags):
        script = ROOT / "tests" / "compress" / "loaders" / "dense_models.py"
        (tmp_path / name).mkdir()
        command = [sys.executable, script, *flags]
        return subprocess.Popen(command, cwd=tmp_path / name, stdout=subprocess.PIPE, text=True)

    runs = run("with", "--import"), run("without")
    ours, theirs = (json.loads(own.communicate()[0].splitlines()[-1]) for own in runs)
    assert (ours.pop("imported"), theirs.pop("imported")) == (True, False)
    assert ours == theirs and len(ours["files"]) == 8
