"""Narrowing: hidden units or heads are removed, and the layer that read them is solved again."""

from tnlayers.compress._methods._narrow._chains import Chain
from tnlayers.compress._methods._narrow._form import KeptInputs, Narrowed, narrowing_choice
from tnlayers.compress._methods._narrow._method import Heads, Narrow, trusted_chains
