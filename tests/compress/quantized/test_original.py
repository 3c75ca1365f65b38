import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.quantized_models import (
    correct,
    language_model,
    near_a_subspace,
    network,
    rounded_copy,
    texts,
    write_gguf,
)
from tnlayers import CompressionError
from tnlayers.compress._quantized._original import _swaps
from tnlayers.compress._steps import _calibrate


@pytest.fixture
def no_long_work(monkeypatch):
    monkeypatch.setattr(_calibrate, "read_calibration", None)


def tuned(model, names, size):
    other = copy.deepcopy(model)
    for name, parameter in other.named_parameters():
        if names in name:
            parameter += size * parameter.square().mean().sqrt() * torch.randn_like(parameter)
    return other


@given(
    levels=st.integers(1, 127),
    group=st.sampled_from([2, 16, 64]),
    is_transposed=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float16, torch.bfloat16]),
)
def test_no_rounding_swaps_neighbours(levels, group, is_transposed, dtype):
    weight = torch.randn(64, 64, generator=torch.Generator().manual_seed(levels))
    groups = weight.view(-1, group)
    step = groups.abs().amax(1, keepdim=True) / levels
    pair = ((groups / step).round() * step).view(64, 64), weight.to(dtype).float()
    assert _swaps(*(own.T if is_transposed else own for own in pair)) == 0


@pytest.mark.parametrize(
    ("names", "size", "message"),
    [
        ("", 0.01, "which is not quantized, differs"),
        ("norm", 0.02, "which is not quantized, differs"),
        ("proj", 0.02, "no rounding of"),  # a fifth of the rounding's own error
        ("v_proj", 0.2, "no rounding of 'model.layers.*v_proj'"),
        ("proj", 10.0, "cannot be matched"),
    ],
)
def test_another_fine_tune_is_refused(tmp_path, no_long_work, names, size, message):
    dense = language_model(128)
    write_gguf(dense, tmp_path / "model.gguf")
    with pytest.raises(CompressionError, match=f"not the original.*{message}"):
        correct(tmp_path / "model.gguf", tuned(dense, names, size), texts(1))


def test_the_original_may_come_in_another_dtype(tmp_path):
    dense = language_model()
    write_gguf(dense, tmp_path / "model.gguf")
    report = correct(tmp_path / "model.gguf", dense.bfloat16(), texts(1), effort="quick").report
    assert report.held_out.divergence.kept < 0.6


def test_of_a_torch_model_a_fine_tune_is_refused_or_doubted():
    dense, x = network(), near_a_subspace()
    rounded = rounded_copy(dense)
    with pytest.raises(CompressionError, match="not the original"):
        correct(rounded, tuned(dense, "", 0.05), [x])
    warnings = correct(rounded, tuned(dense, "weight", 0.1), [x]).report.warnings
    assert any("may not be the original" in own for own in warnings)


def test_rounding_with_error_feedback_is_no_other_model():
    dense, x = nn.Sequential(nn.Linear(96, 96)).requires_grad_(False), near_a_subspace()
    rounded = copy.deepcopy(dense)
    weight, step = rounded[0].weight, rounded[0].weight.abs().max() / 7
    root = torch.linalg.cholesky(torch.linalg.inv(x.T @ x / len(x) + 0.01 * torch.eye(96))).T
    for k in range(96):  # as GPTQ does
        missed = weight[:, k] - (weight[:, k] / step).round() * step
        weight[:, k:] -= missed[:, None] * root[k, k:] / root[k, k]
    assert _swaps(weight, dense[0].weight) > 10
    assert not any("original" in own for own in correct(rounded, dense, [x]).report.warnings)


def test_a_model_that_is_not_quantized_is_refused(tmp_path, no_long_work):
    dense = language_model()
    write_gguf(dense, tmp_path / "model.gguf", "F16")
    for same in (tmp_path / "model.gguf", dense):
        with pytest.raises(CompressionError, match="nothing to correct"):
            correct(same, dense, texts(1))
