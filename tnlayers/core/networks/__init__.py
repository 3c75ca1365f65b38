"""Formats whose nodes do not form an open chain: rings and trees."""

from tnlayers.core.networks._ring import TensorRing
from tnlayers.core.networks._tree import TreeTensor

__all__ = ["TensorRing", "TreeTensor"]
