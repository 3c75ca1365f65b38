import pytest
import torch

import tnlayers.core as tn


@pytest.fixture
def blend():
    """A CP factor, a TT core under a Tucker factor, and a CP factor; and what they stand for."""
    a, b, c, u = torch.randn(4, 2), torch.randn(2, 3, 5), torch.randn(6, 5), torch.randn(7, 3)
    return tn.Tensor([a, b, c], [None, u, None]), torch.einsum("ir,rjs,Jj,ks->iJk", a, b, u, c)


def test_a_blend_and_its_conversions_equal_the_einsum(blend):
    t, dense = blend
    for same in (
        t,
        t.tt(),
        t.clone(),
        t.decompress_tucker_factors(),
        t.decompress_tucker_factors(1),
    ):
        torch.testing.assert_close(same.torch(), dense)
    assert t.tt().ranks_tt.tolist() == [1, 2, 5, 1]
    torch.testing.assert_close(torch.einsum("ijk,Jj->iJk", t.tucker_core(), t.Us[1]), dense)


def test_inspection(blend):
    t, _ = blend
    assert (t.shape, t.size(), t.dim(), t.numel(), t.numcoef()) == (
        (4, 7, 6),
        (4, 7, 6),
        3,
        168,
        89,
    )
    assert (t.ranks_tt.tolist(), t.ranks_tucker.tolist()) == ([2, 2, 5, 5], [4, 3, 6])
    assert t.to(torch.float64).dtype == torch.float64
    assert repr(t).splitlines()[0] == "3D TT-CP-Tucker tensor"
    assert repr(t).splitlines()[-1] == "-2-<0>-2-(1)-5-<2>-5-"


def test_an_exact_tensor_and_a_clone_own_their_memory():
    data = torch.ones(3, 4)
    t = tn.Tensor(data)
    copy = t.clone()
    data.zero_()
    assert t.torch().sum() == 12
    t.cores[0].zero_()
    assert copy.torch().sum() == 12


def test_requires_grad_makes_the_nodes_trainable_leaves():
    t = tn.Tensor(torch.randn(4, 5, 6), ranks_tucker=2, requires_grad=True)
    t.torch().square().sum().backward()
    assert all(node.is_leaf and node.grad is not None for node in (*t.cores, *t.Us))


def test_a_dense_array_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs 4\.5e\+06 GB"):
        tn.Tensor([torch.ones(32, 1)] * 10).torch()


@pytest.mark.parametrize(
    ("cores", "Us", "message"),
    [
        ([], None, "at least one core"),
        ([torch.ones(1, 2, 3), torch.ones(2, 2, 1)], None, "ends in rank 3"),
        ([torch.ones(3)], None, "TT core"),
        ([torch.ones(3, 2)], [torch.ones(5, 4)], "3 columns"),
        ([torch.ones(3, 2), torch.ones(3, 2).double()], None, "dtype"),
    ],
)
def test_cores_that_do_not_fit_together_are_named(cores, Us, message):
    with pytest.raises(ValueError, match=message):
        tn.Tensor(cores, Us)


def test_unfoldings():
    data = torch.arange(24).reshape(2, 3, 4)
    assert tn.unfolding(data, 1)[2].tolist() == [8, 9, 10, 11, 20, 21, 22, 23]
    assert torch.equal(tn.unfolding(data, -1, batch=True), data.mT)
    assert (tn.left_unfolding(data).shape, tn.right_unfolding(data).shape) == ((6, 4), (2, 12))
