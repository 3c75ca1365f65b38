"""What a model is made of: its layers, their calls and ties, and the data flow between them."""

from tnlayers.compress._analysis._dataflow import Flow, trace_flows
from tnlayers.compress._analysis._discover import check_uncompiled, check_weights, find_layers
from tnlayers.compress._analysis._graph import Graph, ModuleCall, Node
from tnlayers.compress._analysis._layer import (
    NEVER_CALLED,
    Call,
    Layer,
    Reason,
    by_input,
    require_replaceable,
)
from tnlayers.compress._analysis._opening import (
    close_host,
    may_open,
    open_by_behaviour,
    working_copy,
)
from tnlayers.compress._analysis._paths import PathRecorder
from tnlayers.compress._analysis._reads import unrouted
from tnlayers.compress._analysis._residual import is_pre_norm
from tnlayers.compress._analysis._select import (
    NO_FORMAT,
    Allowed,
    Patterns,
    Selection,
    Spared,
    listed,
    select_layers,
)
from tnlayers.compress._analysis._structure import Structure, find_structure
from tnlayers.compress._analysis._survey import expert_group, has_idle, survey
from tnlayers.compress._analysis._ties import fitted_as, is_transposed, join_ties
from tnlayers.compress._analysis._trace import trace_layers
from tnlayers.compress._analysis._traced import (
    FEW_TOKENS,
    TracedModel,
    takes_channels_last,
    trace_model,
)
