"""A graph has every input of its model, and takes the sizes that the model takes."""

import pytest
import torch
import transformers
from torch import nn

import tnlayers as tl
from tests.compress.export.test_onnx import run
from tests.compress.saving.test_folder import wav2vec2
from tests.helpers import error
from tests.models import bert

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning"),
]


@pytest.mark.parametrize(
    "calibration", [None, torch.arange(1, 25).view(2, 12)], ids=["guessed", "ids"]
)
def test_a_reranker_is_told_which_text_a_token_is_from(calibration, tmp_path):
    model, ids = bert(transformers.BertForSequenceClassification), torch.randint(1, 97, (3, 9))
    model.bert.embeddings.token_type_embeddings.weight.data *= 30
    tl.export(model, tmp_path / "x.onnx", calibration)
    batch = {"input_ids": ids, "attention_mask": (ids > 9).long(), "token_type_ids": ids % 2}
    assert error(run(tmp_path / "x.onnx", **batch), model(**batch).logits) < 1e-5


@pytest.mark.parametrize("step", [7, torch.tensor([7, 8, 9])], ids=str)
def test_a_diffusion_models_time_step_is_an_input(step, tmp_path):
    import diffusers

    blocks = {"down_block_types": ("DownBlock2D",), "up_block_types": ("UpBlock2D",)}
    model = diffusers.UNet2DModel(
        8, block_out_channels=(8,), layers_per_block=1, norm_num_groups=4, **blocks
    )
    tl.export(model, tmp_path / "x.onnx", {"sample": torch.randn(3, 3, 8, 8), "timestep": step})
    other = torch.arange(300, 305) if torch.as_tensor(step).dim() else torch.tensor(300)
    batch = {"sample": torch.randn(5, 3, 8, 8), "timestep": other}
    assert error(run(tmp_path / "x.onnx", **batch), model.eval()(**batch).sample) < 1e-4


def test_columns_of_category_ids_keep_their_number(tmp_path):
    class Tabular(nn.Module):
        def __init__(self):
            super().__init__()
            self.table, self.head = nn.Embedding(50, 4), nn.Linear(5 * 4 + 3, 1)

        def forward(self, ids, numbers):
            return self.head(torch.cat([self.table(ids).flatten(1), numbers], 1))

    model, ids, numbers = Tabular(), torch.randint(50, (9, 5)), torch.randn(9, 3)
    result = tl.export(model, tmp_path / "x.onnx", [(ids, numbers)])
    assert result.inputs == "input[batch, 5], input_1[batch, 3]"
    assert error(run(tmp_path / "x.onnx", input=ids, input_1=numbers), model(ids, numbers)) < 1e-5


def test_audio_may_have_another_length(tmp_path):
    (model, clip), longer = wav2vec2(), torch.randn(3, 333)
    tl.export(model, tmp_path / "x.onnx", clip)
    assert error(run(tmp_path / "x.onnx", input=longer), model.eval()(longer).logits) < 1e-4


def test_a_length_that_the_trace_depends_on_is_fixed_in_the_graph(tmp_path):
    class Stepping(nn.Linear):
        def forward(self, x):
            return sum(k * nn.Linear.forward(self, x[:, k]) for k in range(x.shape[1]))

    result = tl.export(Stepping(4, 4), tmp_path / "x.onnx", [torch.randn(3, n, 4) for n in (6, 5)])
    assert result.inputs == "input[batch, 6, 4]"
