"""A `Tensor` among torch's functions, modules and files, and in NumPy."""

import copy
import json
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import tnlayers.core as tn
from tests.core.formats import FORMATS, NETWORKS, Kind, close, dense, expand, nodes
from tests.helpers import ROOT
from tnlayers.core._in_torch import FUNCTIONS

ARGUMENTS = {
    "sum": [(), (0,), ((0, 2), True), (-1,)],
    "mean": [(), (0,), (-1, True)],
    "var": [(), (False,)],
    "cumsum": [(1,)],
    "cumprod": [(-1,)],
    "flip": [((1, 2),)],
    "reshape": [((2, -1, 3),), ((-1,),)],
    "flatten": [(), (1,)],
    "transpose": [(0, 1), (1, -1)],
    "unsqueeze": [(1,), (-1,)],
    "full_like": [(3.0,)],
    "pow": [(2,), (0.5,)],
}
BINARY = "add sub mul div atan2 dist"


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("function", [*FUNCTIONS, torch.norm], ids=lambda own: own.__name__)
def test_a_function_of_torch_gives_what_it_gives_for_the_dense_array(function, batch):
    kind, name = Kind("blend", batch, torch.float64), function.__name__
    t, other = (0.2 * kind.make(3, 4, 2, positive=True) for _ in range(2))
    cases = [((t, *own), (expand(t), *own)) for own in ARGUMENTS.get(name, [()])]
    if name in BINARY.split():
        cases = [((a, b), (dense(a), dense(b))) for a, b in [(t, other), (expand(t), other)]]
    elif name == "cat":
        cases = [(([t, other], 1), ([expand(t), expand(other)], 1))]
    elif name == "permute":
        cases = [((t, order := [*range(len(t.shape))][::-1]), (expand(t), order))]
    for ours, theirs in cases:
        got, expected = function(*ours), function(*theirs)
        assert got == expected if name == "numel" else close(dense(got), expected, 1e4) is None


def test_any_other_function_says_how_to_get_the_dense_array():
    t = tn.rand(3, 4, ranks_tt=2)
    with pytest.raises(TypeError, match=r"sort does not take.*t.torch\(\)"):
        torch.sort(t)
    with pytest.raises(TypeError, match="unexpected keyword argument 'dtype'"):
        torch.sum(t, dtype=torch.float64)
    x = torch.ones(4)
    x += t
    assert x == t + 1 and torch.ones(3, 4) * t == t and not torch.ones(3, 4) == t  # noqa: SIM201


def every_class():
    ts = [
        Kind(name, k % 2 == 1, torch.complex128).make(3, 4, 2, 5)
        for k, name in enumerate([*FORMATS, *NETWORKS])
    ]
    weights, dims = torch.randn(2, 6, 4).bfloat16(), {"input_dims": (2, 3), "output_dims": (2, 2)}
    return [*ts, tn.TTMatrix(weights, 2, **dims), tn.CPMatrix(weights[0].float(), 2, **dims)]


def test_every_class_saves_loads_detaches_and_becomes_an_array(tmp_path):
    for t in every_class():
        for node in nodes(t):
            node.requires_grad_()
        tn.save(t, tmp_path / "t.safetensors")
        for other in (tn.load(str(tmp_path / "t.safetensors")), t.detach()):
            assert type(other) is type(t) and not other.torch().requires_grad
            torch.testing.assert_close(nodes(other), nodes(t), rtol=0, atol=0)
            torch.testing.assert_close(other.torch(), t.torch())
        if t.dtype != torch.bfloat16:
            assert np.array_equal(np.asarray(t), t.numpy())
    assert [path.name for path in tmp_path.iterdir()] == ["t.safetensors"]


def test_a_file_of_the_first_version_opens():
    t = tn.load(ROOT / "tests" / "fixtures" / "v3" / "core.safetensors")
    A, U = torch.arange(6.0).view(3, 2), torch.arange(8.0).view(4, 2)
    assert torch.equal(t.torch(), torch.einsum("ir,jr,kr->ijk", A, A, U @ A[:2]))
    assert t.cores[0] is t.cores[1]


def test_a_bad_file_is_named(tmp_path):
    path = tmp_path / "t"
    tn.save(tn.rand(3, 4, ranks_tt=2), path)
    whole, one = path.read_bytes(), {"0": torch.ones(1)}
    for content, cause in [
        (whole[:-9], "cut short"),
        (b"", "cut short"),
        (pickle.dumps([1]), "no safetensors file"),
        (safetensors.torch.save(one), "not written by"),
        (safetensors.torch.save(one, {"tnlayers.core": json.dumps({"version": 9})}), "newer"),
        (whole.replace(b"Tensor", b"Tenser"), "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            tn.load(path)
    with pytest.raises(TypeError, match="save takes one of"):
        tn.save(torch.ones(3), path)


def test_a_shared_factor_stays_shared(tmp_path):
    A, C = np.random.default_rng(0).normal(size=(2, 4, 3))
    t = tn.Tensor([A, A, C], requires_grad=True)
    tn.save(t, tmp_path / "t")
    leaf = t.to(torch.float32)
    leaf.as_leaf()
    for own in (t, leaf, t.detach(), tn.load(tmp_path / "t"), tn.Parameter(t)):
        assert own.cores[0] is own.cores[1] and len(own.nodes()) == 2


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.values = tn.Parameter(tn.randn(4, 5, 6, ranks_tt=3, ranks_tucker=[2, None, None]))

    def forward(self, points):
        return (self.values + self.values * 2)[points].torch() / self.values.norm()


def test_a_parameter_belongs_to_its_module():
    model, points = Field(), torch.tensor([[0, 1, 2], [3, 4, 5]])
    assert len(list(model.parameters())) == 4 and "Parameter(shape=(4, 5, 6)" in repr(model)
    whole = expand(model.values)
    truth = 3 * whole[tuple(points.T)] / whole.norm()
    gradients = (
        torch.autograd.grad(y.sum(), [*model.parameters()]) for y in (model(points), truth)
    )
    torch.testing.assert_close(*gradients)
    fresh = Field()
    torch.testing.assert_close(torch.func.functional_call(fresh, model.state_dict(), points), truth)
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(other(points), truth)
    assert model.values.to(torch.float64).dtype != model.values.dtype
    assert model.double().values.dtype == torch.float64
    for change in (
        lambda t: t.orthogonalize(1),
        lambda t: t.left_orthogonalize(0),
        lambda t: t.round_tt(rmax=2),
    ):
        change(model.values)
        assert {id(own) for own in model.parameters()} == {id(own) for own in model.values.nodes()}
    assert model.values.ranks_tt.max() == 2 and model.values.requires_grad
