"""Factorized replacements for convolutions. Each takes their arguments, then a keyword `rank`."""

from torch import nn

from tnlayers.nn._conv_formats import CPConv, LowRankConv, TTConv, TuckerConv


class LowRankConv2d(LowRankConv):
    """A convolution down to `rank` channels, then a 1 × 1 one up to `out_channels`.

    >>> LowRankConv2d(64, 128, 3, padding=1, rank=16)(torch.ones(1, 64, 8, 8)).shape
    torch.Size([1, 128, 8, 8])
    """

    dense_type = nn.Conv2d


class CPConv2d(CPConv):
    """A convolution whose weight is a sum of `rank` terms (after Lebedev et al., 2015).

    `W[o, i, h, w] = Σ_r out_factor[o, r] · in_factor[r, i] · kernel[r, 0, h, w]`, which runs as a
    1 × 1 step, a depthwise step and a 1 × 1 step. The output keeps the input's memory format.

    >>> CPConv2d(64, 64, 3, padding=1, rank=48)(torch.ones(1, 64, 8, 8)).shape
    torch.Size([1, 64, 8, 8])
    """

    dense_type = nn.Conv2d


class TuckerConv2d(TuckerConv):
    """A convolution whose weight is a Tucker product over its channels (Kim et al., 2016).

    It runs as a 1 × 1 step, a narrow convolution and a 1 × 1 step. `rank` is one count, or
    `(output rank, input rank)`, in the order of the weight's axes.

    >>> TuckerConv2d(64, 128, 3, rank=(32, 16)).kernel.shape
    torch.Size([32, 16, 3, 3])
    """

    dense_type = nn.Conv2d


class TTConv2d(TTConv):
    """A convolution whose weight is a tensor train over (input, height, width, output).

    It runs as a 1 × 1 step, a narrow convolution along each axis, and a 1 × 1 step. `rank` is one
    count, or the number of channels after each step but the last.

    >>> [tuple(k.shape) for k in TTConv2d(64, 128, 3, rank=(16, 24, 32)).kernels]
    [(24, 16, 3, 1), (32, 24, 1, 3)]
    """

    dense_type = nn.Conv2d


class LowRankConv1d(LowRankConv):
    """`LowRankConv2d`, in place of an `nn.Conv1d`."""

    dense_type = nn.Conv1d


class CPConv1d(CPConv):
    """`CPConv2d`, in place of an `nn.Conv1d`."""

    dense_type = nn.Conv1d


class TuckerConv1d(TuckerConv):
    """`TuckerConv2d`, in place of an `nn.Conv1d`."""

    dense_type = nn.Conv1d


class TTConv1d(TTConv):
    """`TTConv2d`, in place of an `nn.Conv1d`."""

    dense_type = nn.Conv1d


class LowRankConv3d(LowRankConv):
    """`LowRankConv2d`, in place of an `nn.Conv3d`."""

    dense_type = nn.Conv3d


class CPConv3d(CPConv):
    """`CPConv2d`, in place of an `nn.Conv3d`."""

    dense_type = nn.Conv3d


class TuckerConv3d(TuckerConv):
    """`TuckerConv2d`, in place of an `nn.Conv3d`."""

    dense_type = nn.Conv3d


class TTConv3d(TTConv):
    """`TTConv2d`, in place of an `nn.Conv3d`."""

    dense_type = nn.Conv3d
