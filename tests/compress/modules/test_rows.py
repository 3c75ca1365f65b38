"""Every layer as matrices on rows."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tnlayers.compress._modules._rows import ConvRows


@given(
    st.integers(1, 3),
    st.integers(1, 2),
    st.integers(1, 2),
    st.sampled_from([1, 2]),
    st.sampled_from(["zeros", "reflect", "circular"]),
    st.sampled_from([0, (2, 1)]),
)
def test_a_convolution_is_its_matrix_on_its_rows(kernel, stride, dilation, groups, mode, padding):
    conv = nn.Conv2d(4, 6, (kernel, 2), stride, padding, dilation, groups, False, mode)
    x, rows = torch.randn(2, 4, 7, 6), ConvRows(conv)
    y = conv(x)
    assert rows.count_for(x) == rows.count(y.shape)
    patches = rows.inputs(x, torch.arange(rows.count_for(x)))
    torch.testing.assert_close(
        patches @ conv.weight.view(groups, 6 // groups, -1).mT, rows.by_group(rows.outputs(y))
    )
