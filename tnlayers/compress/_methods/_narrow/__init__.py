"""Narrowing: hidden units are removed, and the layer that read them is solved again."""

from tnlayers.compress._methods._narrow._method import Narrow
from tnlayers.compress._methods._narrow._stock import StockPlans
