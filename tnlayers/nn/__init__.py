"""Drop-in layers that hold a weight's factors as parameters and contract them fast."""

from tnlayers.nn._base import FactorizedLayer
from tnlayers.nn._conv import CPConv2d, LowRankConv2d, TuckerConv2d
from tnlayers.nn._embedding import LowRankEmbedding, TuckerEmbedding
from tnlayers.nn._linear import LowRankLinear, TTLinear

__all__ = [
    "CPConv2d",
    "FactorizedLayer",
    "LowRankConv2d",
    "LowRankEmbedding",
    "LowRankLinear",
    "TTLinear",
    "TuckerConv2d",
    "TuckerEmbedding",
]
