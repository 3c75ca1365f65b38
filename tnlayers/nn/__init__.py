"""Drop-in layers that hold a weight's factors as parameters and contract them fast."""

from tnlayers.nn._bag import LowRankEmbeddingBag, TTEmbeddingBag
from tnlayers.nn._base import FactorizedLayer
from tnlayers.nn._conv import (
    CPConv1d,
    CPConv2d,
    CPConv3d,
    LowRankConv1d,
    LowRankConv2d,
    LowRankConv3d,
    TTConv1d,
    TTConv2d,
    TTConv3d,
    TuckerConv1d,
    TuckerConv2d,
    TuckerConv3d,
)
from tnlayers.nn._conv_base import FactorizedConv
from tnlayers.nn._conv_transpose import (
    CPConvTranspose1d,
    CPConvTranspose2d,
    CPConvTranspose3d,
    FactorizedConvTranspose,
    LowRankConvTranspose1d,
    LowRankConvTranspose2d,
    LowRankConvTranspose3d,
)
from tnlayers.nn._embedding import CPEmbedding, LowRankEmbedding, TTEmbedding, TuckerEmbedding
from tnlayers.nn._embedding_base import FactorizedEmbedding
from tnlayers.nn._linear import CPLinear, LowRankLinear, TTLinear, TuckerLinear
from tnlayers.nn._linear_base import FactorizedLinear
from tnlayers.nn._monarch import MonarchLinear
from tnlayers.nn._optimizer import RiemannianSGD
from tnlayers.nn._rates import parameter_groups
from tnlayers.nn._recurrent import FactorizedRNN, LowRankGRU, LowRankLSTM
from tnlayers.nn._ring import TRConv2d, TRLinear
from tnlayers.nn._skeleton import SkeletonEmbedding, SkeletonLinear
from tnlayers.nn._skeleton_conv import SkeletonConv1d, SkeletonConv2d, SkeletonConv3d

__all__ = [
    "CPConv1d",
    "CPConv2d",
    "CPConv3d",
    "CPConvTranspose1d",
    "CPConvTranspose2d",
    "CPConvTranspose3d",
    "CPEmbedding",
    "CPLinear",
    "FactorizedConv",
    "FactorizedConvTranspose",
    "FactorizedEmbedding",
    "FactorizedLayer",
    "FactorizedLinear",
    "FactorizedRNN",
    "LowRankConv1d",
    "LowRankConv2d",
    "LowRankConv3d",
    "LowRankConvTranspose1d",
    "LowRankConvTranspose2d",
    "LowRankConvTranspose3d",
    "LowRankEmbedding",
    "LowRankEmbeddingBag",
    "LowRankGRU",
    "LowRankLSTM",
    "LowRankLinear",
    "MonarchLinear",
    "RiemannianSGD",
    "SkeletonConv1d",
    "SkeletonConv2d",
    "SkeletonConv3d",
    "SkeletonEmbedding",
    "SkeletonLinear",
    "TRConv2d",
    "TRLinear",
    "TTConv1d",
    "TTConv2d",
    "TTConv3d",
    "TTEmbedding",
    "TTEmbeddingBag",
    "TTLinear",
    "TuckerConv1d",
    "TuckerConv2d",
    "TuckerConv3d",
    "TuckerEmbedding",
    "TuckerLinear",
    "parameter_groups",
]
