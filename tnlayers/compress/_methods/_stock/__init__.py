"""`stock=True`: the smaller models that a library's own config can describe.

Nothing is known of any architecture. A setting is tried by building the model with it on the meta
device, and is used if the shapes then differ by nothing but what the setting was taken for.
"""

from tnlayers.compress._methods._stock._blocks import Skipped
from tnlayers.compress._methods._stock._plans import StockPlans
