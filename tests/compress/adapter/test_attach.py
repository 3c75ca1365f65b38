import copy
import pickle

import pytest
import torch
from torch import nn

from tests.quantized_models import correct, near_a_subspace, network, rounded_copy
from tnlayers import CompressionError


@pytest.fixture
def case():
    dense, x = network(), near_a_subspace()
    rounded = rounded_copy(dense)
    return dense, rounded, correct(rounded, dense, [x]), x[:8]


def test_a_corrected_model_copies_pickles_converts_and_compiles(case):
    _, rounded, correction, x = case
    before = rounded(x)
    assert correction.apply(rounded) is rounded and type(rounded[0]) is nn.Linear
    expected = rounded(x)
    assert not torch.allclose(before, expected, atol=1e-4)
    compiled = torch.compile(rounded, backend="eager", fullgraph=True)
    for other in (copy.deepcopy(rounded), pickle.loads(pickle.dumps(rounded)), compiled):
        torch.testing.assert_close(other(x), expected)
    torch.testing.assert_close(rounded[0](input=x), rounded[0](x))
    torch.testing.assert_close(rounded.double()(x.double()).float(), expected)


def test_it_is_applied_once(case):
    dense, rounded, correction, x = case
    correction.apply(rounded)
    with pytest.raises(CompressionError, match="already"):
        correction.apply(rounded)
    with pytest.raises(CompressionError, match="already"):
        correct(rounded, dense, [x])


@pytest.mark.parametrize("last", [nn.Identity(), nn.Linear(96, 5), nn.Linear(5, 96), None])
def test_another_model_is_refused_and_left_as_it_was(case, last):
    _, rounded, correction, _ = case
    other = nn.Sequential(*rounded[:4], *([] if last is None else [last]))
    with pytest.raises(CompressionError, match="another model"):
        correction.apply(other)
    assert "correction" not in str(other)


def test_it_warns_on_the_dense_model(case):
    with pytest.warns(UserWarning, match="not the quantized ones"):
        case[2].apply(case[0])
