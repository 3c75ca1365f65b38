"""Removing whole residual branches, such as a block's attention or its MLP."""

from tnlayers.compress._methods._branches._find import find_branches
from tnlayers.compress._methods._branches._method import Branches, Weightless, removal_choice
