"""`PyTorchModelHubMixin`, on which segmentation_models_pytorch and many others save."""

import pytest
import torch
from huggingface_hub import PyTorchModelHubMixin
from safetensors.torch import load_file
from torch import nn

from tests.helpers import ConvNet, compress, factorized, images


class Net(nn.Module, PyTorchModelHubMixin):
    def __init__(self, width: int = 16):
        super().__init__()
        self.net = ConvNet(width)

    def forward(self, x):
        return self.net(x)


@pytest.mark.parametrize("strict", [False, True])
def test_a_compressed_model_reloads_with_the_same_outputs(strict, tmp_path):
    small, x = compress(Net(24).eval(), images(), keep_params=0.5), images(1)[0]
    small.save_pretrained(tmp_path)
    again = Net.from_pretrained(tmp_path, strict=strict)
    assert factorized(again) and torch.equal(again(x), small(x))
    # Without tnlayers, the mixin would do this.
    with pytest.raises(RuntimeError, match="size mismatch"):
        Net(24).load_state_dict(load_file(tmp_path / "model.safetensors"), strict=False)


def test_a_dense_model_saved_over_it_opens_as_dense(tmp_path):
    model, x = Net().eval(), images(1)[0]
    compress(model, images(), keep_params=0.5).save_pretrained(tmp_path)
    model.save_pretrained(tmp_path)
    assert torch.equal(Net.from_pretrained(tmp_path)(x), model(x))
