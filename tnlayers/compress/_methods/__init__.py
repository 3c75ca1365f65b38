"""The ways of making a layer cheaper. `_protocol.py` says what each of them has to offer."""

from tnlayers.compress._methods._branches import find_branches
from tnlayers.compress._methods._changes import changes_for
from tnlayers.compress._methods._correct import Corrected, term_choices
from tnlayers.compress._methods._dense import Refit, can_assign, dense_stand_ins
from tnlayers.compress._methods._factorize import choices_in, forced_choice, template_of
from tnlayers.compress._methods._listing import (
    ESTIMATORS,
    METHODS,
    Offers,
    list_offers,
    producers_in,
    rehearse_methods,
    removed_by,
    with_objections,
)
from tnlayers.compress._methods._narrow import KeptInputs, Narrowed
from tnlayers.compress._methods._protocol import (
    GROUP,
    LEAST_SAVING,
    TIGHT_SHARE,
    Choice,
    Cost,
    Curve,
    Fit,
    Form,
    Objections,
    StandIns,
)
from tnlayers.compress._methods._stock import Skipped, StockPlans
