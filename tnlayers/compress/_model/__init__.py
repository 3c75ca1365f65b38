"""A user's network: walk it, call it, find its layers, read its outputs and replace its layers."""

from tnlayers.compress._model._agreement import Agreement, AgreementSums
from tnlayers.compress._model._batches import (
    batch_signature,
    describe_batch,
    input_volume,
    is_images,
    is_tokens,
    regroup,
    sample_count,
    samples_of,
    shares_first_axis,
    slice_batch,
)
from tnlayers.compress._model._blame import by_model, is_ours, passed_on
from tnlayers.compress._model._caller import Caller, Forward
from tnlayers.compress._model._chains import (
    find_chains,
    narrowed_chain,
    subset_template,
    with_chains,
)
from tnlayers.compress._model._composites import COMPOSITES, may_open, open_by_behaviour, opened
from tnlayers.compress._model._dataflow import unit_axis
from tnlayers.compress._model._discover import check_weights, factor_ids, find_layers
from tnlayers.compress._model._dispatch import dispatch, dispatch_of, gather, gathered
from tnlayers.compress._model._gradients import gradients_of, with_autograd
from tnlayers.compress._model._layer import Layer, by_input, require_replaceable
from tnlayers.compress._model._loss import training_loss
from tnlayers.compress._model._macs import count_macs
from tnlayers.compress._model._modules import (
    aliases,
    call_dense,
    duplicate,
    evaluating,
    install,
    intercepted,
    named_tensors,
    part_at,
    put_in,
    require_module,
    role_of,
    shared_parameters,
    stored_bytes,
    take_flags,
    tie,
    usable_device,
)
from tnlayers.compress._model._operations import (
    OperationMode,
    is_random,
    name_of,
    storage_of,
    targets_of,
)
from tnlayers.compress._model._outputs import Distance, Outputs, output_tensors
from tnlayers.compress._model._placement import HOST, Placement
from tnlayers.compress._model._precision import for_speed
from tnlayers.compress._model._reads import unrouted
from tnlayers.compress._model._registry import (
    NARROW,
    as_standard,
    conv1d_types,
    format_name,
    formats_of,
    is_layer,
    is_narrow,
    layer_classes,
    register_format,
    register_layer,
    select_formats,
)
from tnlayers.compress._model._rehearsal import Failure, Run, Stage
from tnlayers.compress._model._replace import (
    change_in_place,
    changed_copy,
    changes_for,
    dense_equivalents,
    light_copy,
    tnlayers_modules,
    working_copy,
)
from tnlayers.compress._model._residual import is_pre_norm
from tnlayers.compress._model._resize import narrowing_of, resized_template, set_narrowing, width_of
from tnlayers.compress._model._select import (
    Patterns,
    Selection,
    excluded_modules,
    listed,
    select_layers,
)
from tnlayers.compress._model._sizes import parse_bytes
from tnlayers.compress._model._steady import Reseed
from tnlayers.compress._model._structure import Findings, Structure, rehearse, stage_for, trusted
from tnlayers.compress._model._survey import expert_group, has_idle, survey
from tnlayers.compress._model._ties import in_order_of_use, is_transposed, join_ties
from tnlayers.compress._model._trace import trace_layers
from tnlayers.compress._model._traced import TracedModel, trace_model
from tnlayers.compress._model._trees import (
    branches,
    is_close,
    leaves,
    map_tensors,
    relative_gap,
    rounding_of,
    tensors_in,
)

__all__ = [
    "COMPOSITES",
    "HOST",
    "NARROW",
    "Agreement",
    "AgreementSums",
    "Caller",
    "Distance",
    "Failure",
    "Findings",
    "Forward",
    "Layer",
    "OperationMode",
    "Outputs",
    "Patterns",
    "Placement",
    "Reseed",
    "Run",
    "Selection",
    "Stage",
    "Structure",
    "TracedModel",
    "aliases",
    "as_standard",
    "batch_signature",
    "branches",
    "by_input",
    "by_model",
    "call_dense",
    "change_in_place",
    "changed_copy",
    "changes_for",
    "check_weights",
    "conv1d_types",
    "count_macs",
    "dense_equivalents",
    "describe_batch",
    "dispatch",
    "dispatch_of",
    "duplicate",
    "evaluating",
    "excluded_modules",
    "expert_group",
    "factor_ids",
    "find_chains",
    "find_layers",
    "for_speed",
    "format_name",
    "formats_of",
    "gather",
    "gathered",
    "gradients_of",
    "has_idle",
    "in_order_of_use",
    "input_volume",
    "install",
    "intercepted",
    "is_close",
    "is_images",
    "is_layer",
    "is_narrow",
    "is_ours",
    "is_pre_norm",
    "is_random",
    "is_tokens",
    "is_transposed",
    "join_ties",
    "layer_classes",
    "leaves",
    "light_copy",
    "listed",
    "map_tensors",
    "may_open",
    "name_of",
    "named_tensors",
    "narrowed_chain",
    "narrowing_of",
    "open_by_behaviour",
    "opened",
    "output_tensors",
    "parse_bytes",
    "part_at",
    "passed_on",
    "put_in",
    "register_format",
    "register_layer",
    "regroup",
    "rehearse",
    "relative_gap",
    "require_module",
    "require_replaceable",
    "resized_template",
    "role_of",
    "rounding_of",
    "sample_count",
    "samples_of",
    "select_formats",
    "select_layers",
    "set_narrowing",
    "shared_parameters",
    "shares_first_axis",
    "slice_batch",
    "stage_for",
    "storage_of",
    "stored_bytes",
    "subset_template",
    "survey",
    "take_flags",
    "targets_of",
    "tensors_in",
    "tie",
    "tnlayers_modules",
    "trace_layers",
    "trace_model",
    "training_loss",
    "trusted",
    "unit_axis",
    "unrouted",
    "usable_device",
    "width_of",
    "with_autograd",
    "with_chains",
    "working_copy",
]
