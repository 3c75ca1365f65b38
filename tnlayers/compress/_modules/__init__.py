"""Module trees: walking and copying them, and the kinds of layer that they may hold."""

from tnlayers.compress._modules._copies import (
    CopyOnWrite,
    duplicate,
    light_copy,
    new_biases,
    parameter_views,
    with_parameters,
)
from tnlayers.compress._modules._parametrized import with_effective_weights
from tnlayers.compress._modules._registry import (
    BRANCHES,
    CUSTOM,
    HEADS,
    METHOD_NAMES,
    NARROW,
    ROWS,
    Format,
    as_standard,
    conv1d_types,
    format_name,
    formats_of,
    has_own_matrix,
    is_layer,
    layer_classes,
    method_named,
    register_format,
    register_layer,
    restore,
    select_formats,
)
from tnlayers.compress._modules._rows import Rows
from tnlayers.compress._modules._sharing import Sharers, factor_ids, shared_parameters, sharers
from tnlayers.compress._modules._shelf import Shelved
from tnlayers.compress._modules._walk import (
    aliases,
    evaluating,
    is_plain,
    named_tensors,
    parameter_count,
    part_at,
    put_in,
    require_module,
    role_of,
    stored_bytes,
)
