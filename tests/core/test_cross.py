import itertools
import sys
import types

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.helpers import error

F64 = {"dtype": torch.float64}
AXIS = torch.linspace(0, 1, 12, **F64)


def hilbert(*x):
    return 1 / (1 + sum(x))


@pytest.mark.parametrize("eps", [1e-2, 1e-6, 1e-11])
@pytest.mark.parametrize("options", [{}, {"kickrank": 2}], ids=str)
def test_eps_holds_on_the_whole_grid(eps, options):
    state = torch.get_rng_state()
    t = tn.cross(hilbert, [AXIS] * 5, eps=eps, **options)
    assert error(t.torch(), hilbert(*torch.meshgrid([AXIS] * 5, indexing="ij"))) <= 2 * eps
    assert torch.equal(state, torch.get_rng_state())


def test_the_sine_of_a_sum_has_rank_two_from_few_samples():
    t, info = tn.cross(
        lambda X: X.sum(1).sin(),
        [AXIS] * 30,
        function_arg="matrix",
        return_info=True,
        record_samples=True,
    )
    assert t.ranks_tt.max() == 2 and info["nsamples"] == len(info["sample_values"]) < 20_000
    assert float(t[(5,) * 30]) == pytest.approx(float((30 * AXIS[5]).sin()))
    assert (info["lsets"][4].shape[1], info["rsets"][4].shape[1]) == (4, 25)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_tensor_is_recovered_with_its_ranks(dtype):
    t = tn.randn([10] * 6, ranks_tt=9, dtype=dtype)
    result = tn.cross(tensors=t)
    assert tn.relative_error(t, result) < 1e-4 and result.ranks_tt.max() <= 12
    assert tn.cross(tensors=t, ranks_tt=10).ranks_tt.tolist() == [1, *[10] * 5, 1]


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_and_a_single_mode(value):
    assert tn.cross(lambda *x: x[0] * 0 + value, [AXIS] * 4) == value
    torch.testing.assert_close(tn.cross(lambda x: x + value, [AXIS]).torch(), AXIS + value)


def test_it_warns_when_it_stops_short_and_not_when_told():
    with pytest.warns(UserWarning, match=r"above eps=1e-09, with ranks up to 2; raise rmax"):
        tn.cross(hilbert, [AXIS] * 5, rmax=2, eps=1e-9)
    assert (
        tn.cross(hilbert, [AXIS] * 5, ranks_tt=1, suppress_warnings=True, return_info=True)[1][
            "val_eps"
        ]
        > 1e-3
    )


@pytest.mark.parametrize("val_size", [1, 1000])
def test_nan_is_reported_with_its_point(val_size):
    def function(x, y, z):
        return torch.where((x == 1) & (z == 0), torch.nan, (x + y + z + x * y * z * 50).sin())

    with pytest.raises(
        ValueError, match=r"NaN at index \(11, \d+, 0\), where its arguments are \[1.0, .*, 0.0\]"
    ):
        tn.cross(function, [AXIS] * 3, val_size=val_size, eps=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either domain"),
        ({"domain": [AXIS], "function_arg": "rows"}, "'vectors' or 'matrix'"),
        ({"domain": [AXIS], "function": lambda x: x.sum()}, "one value for each"),
        ({"domain": [AXIS[:0]]}, "non-empty"),
        ({"domain": [AXIS], "backend": "numpy"}, "'torch' or 'maxvolpy'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tn.cross(**options)


def test_cross_forward_has_the_gradient_of_the_dense_function():
    theta = torch.tensor(0.7, requires_grad=True, **F64)

    def function(*x):
        return (theta * sum(x)).sin() + theta * x[0] * x[3]

    _, info = tn.cross(function, [AXIS] * 4, return_info=True)
    theta.data += 0.2
    got, expected = (
        tn.cross_forward(info, function, [AXIS] * 4).sum(),
        function(*torch.meshgrid([AXIS] * 4, indexing="ij")).sum(),
    )
    torch.testing.assert_close(
        (got, *torch.autograd.grad(got, theta)), (expected, *torch.autograd.grad(expected, theta))
    )
    with pytest.raises(ValueError, match="shape"):
        tn.cross_forward(info, function, [AXIS] * 5)


def test_extrema_of_large_tensors_equal_the_dense_ones():
    t = tn.randn(4, 9, 9, 9, 9, 9, 9, ranks_tt=4, batch=True, **F64)
    flat = t.torch().flatten(1)
    torch.testing.assert_close((tn.minimum(t), tn.maximum(t)), (flat.amin(1), flat.amax(1)))
    assert tn.argmax(t[0]) == tuple(
        int(k) for k in torch.unravel_index(flat[0].argmax(), t.shape[1:])
    )


def test_the_minimum_of_rastrigin_is_at_the_origin():
    def rastrigin(X):
        return (X**2 - 10 * (2 * torch.pi * X).cos() + 10).sum(1)

    domain = [torch.linspace(-5, 5, 41, **F64)] * 10
    assert tn.argmin(function=rastrigin, domain=domain, function_arg="matrix") == (20,) * 10


@given(
    st.integers(1, 30),
    st.integers(1, 6),
    st.integers(0, 6),
    st.sampled_from([torch.float64, torch.complex128]),
)
def test_maxvol_bounds_the_coefficients_at_any_rank(rows, columns, rank, dtype):
    A = torch.randn(3, rows, rank, dtype=dtype) @ torch.randn(3, rank, columns, dtype=dtype)
    indices, C = tn.maxvol(A)
    torch.testing.assert_close(C @ A.take_along_dim(indices[..., None], 1), A)
    assert C.abs().max() <= 1.05 and all(len(set(own)) == len(own) for own in indices.tolist())
    indices, C = tn.rect_maxvol(A, tol=1.0)
    torch.testing.assert_close(C @ A.take_along_dim(indices[..., None], 1), A)
    assert C.norm(dim=2).max() <= 1 + 1e-9


def test_maxvol_is_near_the_largest_volume_and_differentiable():
    A = torch.randn(10, 3, **F64)
    best = max(float(A[list(rows)].det().abs()) for rows in itertools.combinations(range(10), 3))
    assert float(A[tn.maxvol(A, 1.0)[0]].det().abs()) > 0.7 * best
    assert (
        len(tn.rect_maxvol(A, 9.0, minK=5)[0]) == 5 and len(tn.rect_maxvol(A, 0.1, maxK=6)[0]) == 6
    )
    assert torch.autograd.gradcheck(lambda x: tn.maxvol(x)[1], A.requires_grad_())


def test_the_maxvolpy_backend_is_used_when_asked_and_named_when_absent(monkeypatch):
    monkeypatch.setitem(sys.modules, "maxvolpy.maxvol", None)
    with pytest.raises(ImportError, match=r"tnlayers\[maxvol\]"):
        tn.cross(hilbert, [AXIS] * 3, backend="maxvolpy")
    calls = []

    def stand_in(A, tol, max_iters):
        calls.append(type(A).__name__)
        return [part.numpy() for part in tn.maxvol(A, tol, max_iters)]

    monkeypatch.setitem(sys.modules, "maxvolpy.maxvol", types.SimpleNamespace(maxvol=stand_in))
    assert (
        tn.relative_error(
            tn.cross(hilbert, [AXIS] * 3), tn.cross(hilbert, [AXIS] * 3, backend="maxvolpy")
        )
        < 1e-5
    )
    assert set(calls) == {"ndarray"}
