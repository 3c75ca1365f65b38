import gguf
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.quantized_models import correct, language_model, round_rows, texts, write_gguf
from tnlayers import CompressionError
from tnlayers.compress._analysis import find_layers
from tnlayers.compress._quantized import open_quantized
from tnlayers.compress._quantized._matching import _paired

Q4 = gguf.GGMLQuantizationType.Q4_0


def read(path, dense):
    return open_quantized(path).rounded(dense, find_layers(dense, trained=True), None)


@pytest.mark.parametrize("architecture", ["llama", "not-yet-invented"])
@pytest.mark.parametrize("kind", ["Q4_0", "Q5_1", "Q8_0", "TQ2_0"])
def test_each_layer_gets_its_own_rows_in_its_own_order(kind, architecture, tmp_path):
    dense = language_model(256)
    rounded = write_gguf(dense, tmp_path / "model.gguf", kind, architecture=architecture)
    found = read(tmp_path / "model.gguf", dense)
    assert len(found) == 16
    for name, own in found.items():
        assert torch.equal(own.weight(), rounded.get_submodule(name).weight)
        assert own.obstacle is None


@given(seed=st.integers(0, 100), repeated=st.integers(0, 8), zero=st.integers(0, 8))
def test_rows_are_paired_even_if_some_are_equal(seed, repeated, zero):
    generator = torch.Generator().manual_seed(seed)
    dense = torch.randn(32, 64, generator=generator)
    dense[:repeated], dense[32 - zero :] = dense[10], 0
    shuffle = torch.randperm(32, generator=generator)
    order = _paired(round_rows(dense).nan_to_num()[shuffle], dense)
    assert sorted(order.tolist()) == list(range(32)) and torch.equal(dense[order], dense[shuffle])


def test_a_table_that_is_also_the_head_takes_no_term(tmp_path):
    dense = language_model(tied=True)
    rounded = write_gguf(dense, tmp_path / "model.gguf")
    found = read(tmp_path / "model.gguf", dense)
    assert {k for k, own in found.items() if own.obstacle} == {"lm_head", "model.embed_tokens"}
    assert torch.equal(found["lm_head"].weight(), rounded.lm_head.weight)


def test_norms_may_be_stored_with_one_added(tmp_path):
    def add_one(tensors):
        tensors |= {k: (own + 1, kind) for k, (own, kind) in tensors.items() if "norm" in k}

    write_gguf(dense := language_model(), tmp_path / "model.gguf", change=add_one)
    assert open_quantized(tmp_path / "model.gguf").changed_vector(dense) is None
    dense.model.norm.weight[3] += 0.1
    assert open_quantized(tmp_path / "model.gguf").changed_vector(dense) == "model.norm.weight"


def stray(*shape):
    values = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    return lambda tensors: tensors.update({"blk.0.odd.weight": (gguf.quantize(values, Q4), Q4)})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (stray(64, 64), {}, "blk.0.odd.weight .* cannot be matched"),
        (stray(4, 64, 64), {}, "blk.0.odd.weight .* cannot be matched"),
        (lambda own: own.pop("blk.1.ffn_up.weight"), {}, "no tensor blk.1.ffn_up.weight"),
        (None, {"num_hidden_layers": 1}, "blk.1.* cannot be matched"),
        (None, {"num_hidden_layers": 3}, "no tensor blk.2"),
        (None, {"intermediate_size": 96}, r"has the shape \(128, 64\)"),
    ],
)
def test_what_cannot_be_matched_is_named(change, options, message, tmp_path):
    original, dense = language_model(), language_model(**options)
    write_gguf(original, tmp_path / "model.gguf", change=change)
    shapes = {name: own.shape for name, own in dense.state_dict().items()}
    alike = {k: own for k, own in original.state_dict().items() if own.shape == shapes.get(k)}
    dense.load_state_dict(alike, strict=False)
    with pytest.raises(CompressionError, match=message):
        correct(tmp_path / "model.gguf", dense, texts(1))
