"""Reads and writes against NumPy, on generated shapes, blends and index expressions."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tnlayers.core as tn
from tests.core.formats import dense, expand


@st.composite
def tensors(draw):
    shape = draw(st.lists(st.integers(1, 4), min_size=1, max_size=5))
    lead, bond = [3] * draw(st.booleans()), draw(st.integers(1, 2))
    torch.manual_seed(0)
    cores, Us = [], []
    for size in shape:
        inner = draw(st.sampled_from([None, None, 2]))
        Us.append(inner and torch.randn(*lead, size, inner, dtype=torch.float64))
        after = draw(st.sampled_from([None, 1, 2, 3]))
        own = (inner or size, bond) if after is None else (bond, inner or size, after)
        cores.append(torch.randn(*lead, *own, dtype=torch.float64))
        bond = after or bond
    return tn.Tensor(cores, Us, batch=bool(lead))


@st.composite
def keys(draw, t):
    points = draw(st.sampled_from([(1,), (3,), (9,), (2, 3), (0,)]))
    key = []
    for size in t.shape[t.batch :]:
        entries = st.integers(-size, size - 1)
        kind = draw(st.sampled_from(["int", "slice", "all", "array", "array"]))
        if kind == "array":
            count = int(np.prod(points))
            key.append(
                np.array(
                    draw(st.lists(entries, min_size=count, max_size=count)), dtype=int
                ).reshape(points)
            )
        else:
            key.append(
                draw({"int": entries, "slice": st.slices(size), "all": st.just(slice(None))}[kind])
            )
    if draw(st.booleans()):
        start = draw(st.integers(0, len(key)))
        key[start : draw(st.integers(start, len(key)))] = [...]
    for _ in range(draw(st.integers(0, 2))):
        key.insert(draw(st.integers(0, len(key))), None)
    # A lone matrix with a column for each mode is a list of points, and has a test of its own.
    return (*key, ...) if len(key) == 1 and key[0] is not ... else tuple(key)


@settings(max_examples=600)
def assert_same(found, expected):
    assert found.shape == expected.shape and found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, atol=1e-9)


@given(st.data())
def test_reads_equal_numpy(data):
    t = data.draw(tensors())
    key, array = data.draw(keys(t)), expand(t).numpy()
    if t.batch:
        assert_same(np.asarray(dense(t[(1, *key)])), array[(1, *key)])
        expected, key = (
            np.stack([member[key] for member in array[::-2]]),
            (slice(None, None, -2), *key),
        )
    else:
        expected = array[key]
    result = t[key]
    assert isinstance(result, tn.Tensor) == (expected.ndim > t.batch)
    assert_same(result.numpy(), expected)


@settings(max_examples=600)
@given(st.data())
def test_writes_equal_numpy(data):
    t = data.draw(tensors())
    key, array = data.draw(keys(t)), expand(t).numpy()
    members = data.draw(st.sampled_from([[0, 1, 2], [2, 0]])) if t.batch else [...]
    shape = array[members[0]][key].shape
    form = (
        data.draw(st.sampled_from(["scalar", "dense", "tensor", "last axis"]))
        if all(shape) and shape
        else "scalar"
    )
    values = np.random.default_rng(0).normal(size=(len(members), *shape))
    if form in ("scalar", "last axis"):
        value = 2.5 if form == "scalar" else values.reshape(-1, shape[-1])[0]
        values[...] = value
    else:
        value = values if t.batch else values[0]
        value = tn.Tensor(value, batch=t.batch) if form == "tensor" else value
    for member, own in zip(members, values, strict=True):
        array[member][key] = own
    t[(slice(None) if len(members) == 3 else slice(None, None, -2), *key) if t.batch else key] = (
        value
    )
    np.testing.assert_allclose(expand(t), array, atol=1e-9)


def test_lists_tuples_masks_and_matrices():
    t = tn.randn(4, 5, 3, ranks_tt=2)
    x, mask, points = (
        t.torch(),
        torch.tensor([True, False, True, True, False]),
        torch.tensor([[0, 4, 2], [3, 1, -1]]),
    )
    torch.testing.assert_close(t[:, (0, 3, 4)].torch(), x[:, [0, 3, 4]])
    torch.testing.assert_close(t[1, mask].torch(), x[1, mask])
    for matrix in (points, points.numpy(), points.tolist()):
        torch.testing.assert_close(t[matrix].torch(), x[[0, 3], [4, 1], [2, 2]])
    torch.testing.assert_close(t[tn.only(tn.symbols(3)[1])].torch(), x[0, 1:, 0])
    torch.testing.assert_close(t[np.ix_([0, 2], [1, 2, 3])].torch(), x[::2, 1:4])
    t[(0, 2), ..., -1] += 1
    t[points] = torch.tensor([7.0, 8.0])
    x[(0, 2), ..., -1] += 1
    x[[0, 3], [4, 1], [2, 2]] = torch.tensor([7.0, 8.0])
    torch.testing.assert_close(t.torch(), x)


def test_the_batch_axis():
    t = tn.randn(3, 4, 5, ranks_tt=2, batch=True)
    x = t.torch()
    torch.testing.assert_close(t[[2, 0], 1].torch(), x[[2, 0], 1])
    torch.testing.assert_close(t[torch.tensor([[1, 2], [0, 4]])].torch(), x[:, [1, 0], [2, 4]])
    t[1], t[[0, 2], 1, 1] = t[0], torch.tensor([5.0, 6.0])
    x[1], x[[0, 2], 1, 1] = x[0], torch.tensor([5.0, 6.0])
    torch.testing.assert_close(t.torch(), x)
    for key, message in [
        ((None, 0), "None cannot come before"),
        (([0, 1], [1, 2]), "batch axis and a mode"),
    ]:
        with pytest.raises(ValueError, match=message):
            t[key]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (4, "index 4 is out of range for mode 0, of size 4"),
        ((0, [1, -6]), "index -6 is out of range for mode 1"),
        ((0, 0, 0), "too many"),
        ((..., ...), "only one"),
        (1.5, "must be an integer"),
        ([True, False], "mask of 2 entries"),
        (([0, 1], [0, 1, 2]), "do not broadcast"),
    ],
)
def test_a_bad_index_is_named_and_changes_nothing(key, message):
    t = tn.ones(4, 5)
    with pytest.raises(IndexError, match=message):
        t[key]
    with pytest.raises(IndexError, match=message):
        t[key] = 0
    with pytest.raises(ValueError, match="does not broadcast"):
        t[0] = torch.ones(4)
    assert t == 1


def test_many_writes_and_many_points_keep_the_ranks_low():
    t = tn.randn([8] * 6, ranks_tt=2, dtype=torch.float64)
    x = t.torch()
    for k in range(12):
        t[:, k % 8, :, k // 8] = x[:, k % 8, :, k // 8] = k
    torch.testing.assert_close(t.torch(), x)
    assert t.ranks_tt.max() <= 48
    i, j = torch.randint(8, (2, 5000))
    picked = t[i, :, 0, 0, 0, j]
    torch.testing.assert_close(picked.torch(), x[i, :, 0, 0, 0, j])
    assert picked.numcoef() < 5000 * 300


@pytest.mark.parametrize("ranks", [{"ranks_tt": 2}, {"ranks_cp": 2}], ids=str)
@pytest.mark.parametrize("key", [(1, 2, 3), (slice(2), 1), ([0, 1], [2, 3], [1, 1])], ids=str)
def test_a_huge_value_is_overwritten_exactly_and_an_infinite_one_is_refused(ranks, key):
    t = tn.randn(4, 5, 6, **ranks)
    expected = t.torch()
    t[key] = 1e9
    t[key] = expected[key] = 0
    for value in (-torch.inf, torch.nan):
        with pytest.raises(ValueError, match="NaN and infinity"):
            t[key] = value
        with pytest.raises(ValueError, match="NaN and infinity"):
            tn.pad(t, 7, fill_value=value)
    torch.testing.assert_close(t.torch(), expected)


def test_a_write_to_nothing_changes_nothing():
    t = tn.randn(3, 4, 5, ranks_tt=2, batch=True)
    before = t.torch()
    for key in (
        slice(0),
        [],
        torch.zeros(3, dtype=torch.bool),
        (0, []),
        (0, [], []),
        (..., slice(2, 2)),
    ):
        t[key] = 1.0
        t[key] = before[key]
    assert torch.equal(t.torch(), before)
