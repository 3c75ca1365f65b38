"""All that `tnlayers.compress` needs of a layer, beyond its public members.

The private members of the layer classes are used within `tnlayers.nn` alone.
"""

from tnlayers.nn._compression._factors import (
    has_inner_channels,
    inner_outputs,
    output_factor,
    pointwise_steps,
    rescaled,
    take_vocabulary,
    vocabulary_factor,
)
from tnlayers.nn._compression._notes import (
    defer_weight,
    defers_weight,
    dense_arguments,
    initialise_as_dense,
    is_tied,
    layer_from_record,
    layer_record,
    note_replaced_type,
    recipe_of,
    replaced_type,
    show_weight,
    tie,
)
from tnlayers.nn._compression._template import Levels, Template
