import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.helpers import error

FORMATS = [{"ranks_tt": 3}, {"ranks_tucker": 3}, {"ranks_cp": 3}]
BLENDS = [{"ranks_tt": 3, "ranks_tucker": 3}, {"ranks_cp": 3, "ranks_tucker": [3, None, 3]}]
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4)


def rank_three(dtype=torch.float64, shape=(6, 7, 8)):
    return torch.einsum("ir,jr,kr->ijk", *(torch.randn(n, 3, dtype=dtype) for n in shape))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("ranks", FORMATS + BLENDS, ids=str)
def test_a_tensor_of_rank_three_is_recovered(ranks, dtype):
    data = rank_three(dtype)
    t = tn.Tensor(data, **ranks)
    assert (t.dtype, t.shape) == (dtype, data.shape)
    assert t.numcoef() < data.numel()
    assert error(t.torch(), data) < (1e-9 if dtype.to_real() == torch.float64 else 1e-4)


@given(shapes, st.sampled_from([None, "ranks_tt", "ranks_tucker", "ranks_cp"]))
def test_no_rank_or_one_beyond_the_shape_is_exact(shape, argument):
    data = torch.randn(shape, dtype=torch.float64)
    t = tn.Tensor(data, **({argument: 1000} if argument else {}))
    torch.testing.assert_close(t.torch(), data)
    assert int(t.ranks_tt.max()) <= data.numel()


@given(
    shapes,
    st.floats(0.01, 0.9),
    st.sampled_from([{}, {"ranks_tucker": 9}, {"ranks_tt": 99, "ranks_tucker": 9}]),
    st.sampled_from([None, "svd", "eig"]),
)
def test_eps_bounds_the_error(shape, eps, ranks, algorithm):
    data = torch.randn(shape, dtype=torch.float64)
    assert (
        error(tn.Tensor(data, eps=eps, algorithm=algorithm, **ranks).torch(), data) <= eps + 1e-12
    )


@pytest.mark.parametrize("argument", ["ranks_tt", "ranks_tucker", "ranks_cp"])
def test_eps_lowers_a_generous_rank_and_warns_of_a_tight_one(argument):
    data = rank_three()
    t = tn.Tensor(data, eps=1e-6, **{argument: 6})
    assert int((t.ranks_tucker if argument == "ranks_tucker" else t.ranks_tt).max()) == 3
    with pytest.warns(UserWarning, match="above eps"):
        tn.Tensor(data, eps=1e-6, **{argument: 1})


@pytest.mark.parametrize("ranks", FORMATS, ids=str)
def test_on_a_matrix_every_format_reaches_the_eckart_young_error(ranks):
    data = torch.randn(9, 7, dtype=torch.float64)
    best = np.linalg.norm(np.linalg.svd(data.numpy(), compute_uv=False)[3:])
    assert float((tn.Tensor(data, **ranks).torch() - data).norm()) == pytest.approx(best)


@pytest.mark.parametrize(
    "options", [*FORMATS, *BLENDS, {"eps": 0.5}, {"eps": 0.6, "ranks_cp": 20}], ids=str
)
def test_each_member_of_a_batch_is_what_it_would_be_alone(options):
    data = torch.stack(
        [rank_three(), torch.randn(6, 7, 8, dtype=torch.float64), 1e6 * rank_three()]
    )
    together = tn.Tensor(data, batch=True, max_iter=40, **options).torch()
    for member, alone in zip(together, data, strict=True):
        assert error(member, tn.Tensor(alone, max_iter=40, **options).torch()) < 1e-7


@pytest.mark.parametrize("options", [*FORMATS, {"eps": 1e-3}], ids=str)
@pytest.mark.parametrize("value", [0.0, 2.5, 1e-25, 1e25])
def test_zero_constant_and_extreme_data_are_fitted(options, value):
    data = torch.full((4, 5, 6), value)
    torch.testing.assert_close(tn.Tensor(data, **options).torch(), data, rtol=1e-3, atol=1e-35)


@pytest.mark.parametrize("ranks", FORMATS, ids=str)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_solved_in_single(ranks, dtype):
    data = rank_three(torch.float32)
    t = tn.Tensor(data.to(dtype), **ranks)
    assert t.dtype == dtype
    assert error(t.torch().float(), data) < 0.03


@pytest.mark.parametrize(
    "data", [np.arange(24).reshape(2, 3, 4)[::-1], torch.eye(3, dtype=torch.bool)]
)
def test_integers_and_booleans_become_floats(data):
    np.testing.assert_allclose(tn.Tensor(data, ranks_tt=4).numpy(), np.asarray(data), atol=1e-4)


def test_cp_components_stay_bounded_where_no_best_fit_exists():
    # This tensor has rank 3 but is a limit of rank-2 tensors, whose terms grow without bound.
    data = torch.zeros(2, 2, 2, dtype=torch.float64)
    data[0, 0, 1] = data[0, 1, 0] = data[1, 0, 0] = 1
    t = tn.Tensor(data, ranks_cp=2, max_iter=2000)
    assert error(t.torch(), data) < 0.1
    assert torch.stack([f.norm(dim=0) for f in t.cores]).prod(0).max() < 10 * data.norm()


@pytest.mark.parametrize("ranks", [{"ranks_tt": 2}, {"ranks_tucker": 2}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.slow
def test_gradients_through_a_truncation_equal_finite_differences(ranks, dtype):
    data = torch.randn(3, 4, 3, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: tn.Tensor(x, **ranks).torch(), data)


@pytest.mark.parametrize("ranks", FORMATS, ids=str)
@pytest.mark.parametrize(
    "data", [torch.eye(6).reshape(6, 2, 3), torch.zeros(4, 4, 4), torch.ones(4, 4, 4)]
)
def test_gradients_are_finite_at_repeated_and_zero_singular_values(ranks, data):
    data = data.clone().requires_grad_()
    (tn.Tensor(data, max_iter=10, **ranks).torch() * torch.randn(data.shape)).sum().backward()
    assert data.grad.isfinite().all()


def test_an_svd_that_does_not_converge_is_retried_in_double_then_raised(monkeypatch):
    svd, data = torch.linalg.svd, rank_three(torch.float32)

    def fails_in(dtypes):
        def flaky(matrix, **options):
            if matrix.dtype in dtypes:
                raise torch.linalg.LinAlgError("failed to converge")
            return svd(matrix, **options)

        monkeypatch.setattr(torch.linalg, "svd", flaky)

    fails_in([torch.float32])
    assert error(tn.Tensor(data, ranks_tt=3, algorithm="svd").torch(), data) < 1e-5
    fails_in([torch.float32, torch.float64])
    with pytest.raises(torch.linalg.LinAlgError):
        tn.Tensor(data, ranks_tt=3, algorithm="svd")


@pytest.mark.parametrize("options", [{}, *FORMATS, *BLENDS, {"eps": 1e-3}], ids=str)
def test_fits_stay_on_the_device_and_leave_global_state(options, device):
    data = rank_three().to(device)
    state = torch.get_rng_state()
    with torch.device("meta"), warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tn.Tensor(data, **options).tt().torch()
    assert error(result, data) < 1e-6
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks_tt": 0}, "at least 1"),
        ({"ranks_tt": 0.5}, "whole number"),
        ({"ranks_tt": [2, 2, 2]}, "one number or 2"),
        ({"ranks_cp": [2, 3, 2]}, "one rank"),
        ({"ranks_cp": 2, "ranks_tt": 2}, "not both"),
        ({"eps": -1}, "eps must be"),
        ({"eps": float("nan")}, "eps must be"),
        ({"ranks_tt": 2, "algorithm": "qr"}, "'svd', 'eig'"),
        ({"Us": [None] * 3}, "list of cores"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tn.Tensor(rank_three(), **options)


def test_nan_and_empty_data_are_refused():
    with pytest.raises(ValueError, match="NaN"):
        tn.Tensor(torch.full((2, 2), torch.nan), ranks_tt=1)
    with pytest.raises(ValueError, match="none empty"):
        tn.Tensor(torch.ones(2, 0))


@pytest.mark.parametrize("left_ortho", [True, False])
@pytest.mark.parametrize("algorithm", [None, "svd", "eig"])
@pytest.mark.parametrize("shape", [(5, 20), (20, 5)])
def test_truncated_svd_is_the_best_fit_with_one_orthonormal_side(left_ortho, algorithm, shape):
    matrix = torch.randn(shape, dtype=torch.complex128)
    tail = float(torch.linalg.svdvals(matrix)[3:].norm())
    left, right = tn.truncated_svd(
        matrix, delta=tail * 1.001, left_ortho=left_ortho, algorithm=algorithm
    )
    assert float((left @ right - matrix).norm()) == pytest.approx(tail)
    gram = left.mH @ left if left_ortho else right @ right.mH
    torch.testing.assert_close(gram, torch.eye(3, dtype=gram.dtype))


@pytest.mark.parametrize(
    ("shape", "rank", "dtype"),
    [
        ((30, 30, 30), 8, torch.float64),
        ((3, 9, 4, 8), 5, torch.complex128),
        ((12, 2, 12), 6, torch.float32),
    ],
)
def test_cp_recovers_exact_gaussian_tensors(shape, rank, dtype):
    data = tn.randn(12, *shape, ranks_cp=rank, batch=True, dtype=dtype).torch()
    fit = tn.Tensor(data, ranks_cp=rank, batch=True)
    assert tn.relative_error(data, fit).max() < (1e-3 if dtype is torch.float32 else 1e-8)


def test_cp_reaches_the_noise():
    data = tn.randn(12, 20, 20, 20, ranks_cp=8, batch=True).torch()
    noisy = data + 0.05 * data.std() * torch.randn_like(data)
    assert tn.relative_error(data, tn.Tensor(noisy, ranks_cp=8, batch=True)).max() < 0.03


def test_cp_takes_a_start_and_keeps_the_best_of_its_restarts():
    truth = tn.randn(10, 5, 5, 5, ranks_cp=7, batch=True, dtype=torch.float64)
    data, state = truth.torch(), torch.get_rng_state()

    def errors(**options):
        return tn.relative_error(
            data, tn.Tensor(data, ranks_cp=7, batch=True, max_iter=60, **options)
        )

    assert errors(init=truth).max() < 1e-9 and errors(init="svd").max() < 0.3
    once, best = errors(init="random"), errors(init="random", restarts=3)
    assert (best <= once).all() and best.mean() < 0.8 * once.mean()
    assert not torch.equal(once, errors(init="random", seed=1))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize(
    "ranks", [{"ranks_cp": 3}, {"ranks_tucker": 3}, {"ranks_tucker": [2, None, 3]}], ids=str
)
def test_a_nonnegative_fit_recovers_nonnegative_parts(ranks, batch):
    truth = tn.rand(*[2] * batch, 9, 8, 7, ranks_cp=2, batch=batch, dtype=torch.float64)
    data = 1e5 * truth._map(lambda node: node**3).torch()
    with torch.device("meta"):
        fit = tn.Tensor(data, **ranks, batch=batch, nonnegative=True, restarts=int(batch))
    assert all(node.min() >= 0 for node in fit.nodes())
    assert tn.relative_error(data, fit).max() < 5e-3
    for other in (0 * data, -data, data - data.mean()):
        fit = tn.Tensor(other, **ranks, batch=batch, nonnegative=True, max_iter=20)
        assert all(node.min() >= 0 for node in fit.nodes())
        assert (fit.torch() - other).norm() <= (1 + 1e-9) * other.norm()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nonnegative": True, "ranks_tt": 2}, "either ranks_cp or ranks_tucker"),
        ({"init": "best", "ranks_cp": 2}, "init must be"),
        ({"init": tn.ones(3, 3, 3), "ranks_cp": 2}, "CP factors of the shapes"),
        ({"restarts": 2, "ranks_tt": 2}, "apply with ranks_cp"),
    ],
)
def test_a_wrong_start_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        tn.Tensor(torch.rand(3, 3, 3), **options)
