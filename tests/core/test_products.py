"""The faster kernels, against float64. Each runs here, whatever this processor would choose."""

import contextvars
import itertools

import pytest
import torch

from tnlayers.core._fit import Metric, ModeWeight, _refine, cp_als, cp_matrix, refine_cp
from tnlayers.core._kernels import _products, cholesky, fast_products, product, rough_product

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="no oneDNN")


@pytest.fixture(autouse=True)
def _all_kernels(monkeypatch):
    monkeypatch.setattr(_products, "prefers_onednn", lambda: True)
    monkeypatch.setattr(_products, "has_fast_bfloat16", lambda device: True)
    for name, value in {"_LEAST_MACS": 1, "_BLOCK": 200, "_PANEL": 16}.items():
        monkeypatch.setattr(_products, name, value)
    with fast_products(), torch.no_grad():
        yield


def layouts(rows, columns):
    yield torch.randn(rows, columns)
    yield torch.randn(1, columns, rows).mT
    yield torch.randn(2 * rows, columns + 3)[::2, :columns]
    yield torch.randn(2, rows, columns)


@pytest.mark.parametrize("sizes", [(9, 40, 12), (9, 12, 40), (1, 30, 1), (7, 1, 5)], ids=str)
@pytest.mark.parametrize(("multiply", "limit"), [(product, 1e-6), (rough_product, 1e-2)])
def test_products_in_any_layout(multiply, limit, sizes):
    for a, b in itertools.product(layouts(*sizes[:2]), layouts(*sizes[1:])):
        found, truth = multiply(a, b), a.double() @ b.double()
        assert found.dtype is torch.float32 and found.shape == truth.shape
        assert ((found - truth).abs() <= limit * (a.abs() @ b.abs())).all()


def test_a_gradient_still_passes_and_nothing_is_rounded_outside_a_compression():
    a, b = torch.randn(9, 40, requires_grad=True), torch.randn(40, 12)
    with torch.enable_grad():
        (gradient,) = torch.autograd.grad(rough_product(a, b).sum(), a)
    torch.testing.assert_close(gradient, b.sum(1).expand(9, -1))
    assert torch.equal(contextvars.Context().run(rough_product, a, b), a @ b)


@pytest.mark.parametrize("rank", [200, 30])
def test_the_cholesky_factor_in_panels(rank):
    rows = torch.randn(2, rank, 70)
    root = cholesky(moment := rows.mT @ rows)
    assert (
        torch.equal(root, root.tril()) and (root @ root.mT - moment).norm() < 1e-4 * moment.norm()
    )


@pytest.mark.parametrize("strong", [4, 100])
def test_cp_is_refined_as_far_in_few_digits_however_uneven_the_norm(strong, monkeypatch):
    monkeypatch.setattr(_refine, "_WIDE", 1)
    monkeypatch.setattr(_refine, "_STRONG", 8)
    basis = torch.linalg.qr(torch.randn(1, 144, 144)).Q
    energies = torch.where(torch.arange(144) < strong, 1e4, 1.0)
    metric = Metric(ModeWeight(), ModeWeight(basis * energies @ basis.mT))
    target, weights = torch.randn(1, 16, 144), metric.mode_weights(16, 9)
    start = cp_als(target.unflatten(2, (16, 9)), 40, 20, weights=weights)

    def loss():
        return float(
            metric.normsq(target - cp_matrix(refine_cp(start, target, metric, weights, 60)))
        )

    exact = contextvars.Context().run(loss)
    assert loss() < 1.2 * exact < float(metric.normsq(target - cp_matrix(start)))


def test_an_offset_that_all_logits_share_takes_none_of_their_digits():
    hidden, head = torch.randn(9, 12) + 3, torch.randn(12, 400) + 100
    found, truth = rough_product(hidden, head), hidden.double() @ head.double()
    assert (found - truth).abs().max() < 0.03 * truth.std(1).mean()
