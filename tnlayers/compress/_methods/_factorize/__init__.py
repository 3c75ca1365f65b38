"""Factorizing: a layer's weight is stored in a low-rank tensor format."""

from tnlayers.compress._methods._factorize._form import choices_in, forced_choice, template_of
from tnlayers.compress._methods._factorize._method import Factorize
