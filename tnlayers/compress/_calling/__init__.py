"""Calling a model: its batches, where it runs, and what its outputs mean."""

from tnlayers.compress._calling._agreement import Agreement, AgreementSums
from tnlayers.compress._calling._batches import (
    batch_signature,
    channels_last,
    concatenate,
    describe_batch,
    first_tokens,
    input_volume,
    is_images,
    is_tokens,
    regroup,
    sample_count,
    samples_of,
    shares_first_axis,
    slice_batch,
)
from tnlayers.compress._calling._caller import Caller, Forward
from tnlayers.compress._calling._clock import in_turns
from tnlayers.compress._calling._dispatch import Dispatch, dispatch, dispatch_of, gather, gathered
from tnlayers.compress._calling._generating import can_generate, generating, prompt_of
from tnlayers.compress._calling._gradients import gradients_of, with_autograd
from tnlayers.compress._calling._interception import call_dense, intercepted
from tnlayers.compress._calling._loss import BLOCK, training_loss
from tnlayers.compress._calling._macs import count_macs
from tnlayers.compress._calling._neighbours import embeddings_in, neighbours_kept
from tnlayers.compress._calling._operations import (
    OperationMode,
    has_tag,
    is_random,
    name_of,
    storage_of,
    targets_of,
)
from tnlayers.compress._calling._outputs import Distance, Outputs, output_tensors
from tnlayers.compress._calling._placement import HOST, Placement, placed, usable_device
from tnlayers.compress._calling._precision import for_speed, rough_passes
from tnlayers.compress._calling._value_reads import shapes_of, watching_values
