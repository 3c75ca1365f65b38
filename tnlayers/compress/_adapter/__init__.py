"""A correction's result: its terms, how they join a torch model, and the files that hold them."""

from tnlayers.compress._adapter._attach import attach, attached, like_inputs, plus_term
from tnlayers.compress._adapter._files import (
    HEADER_BYTES,
    bytes_of,
    check_adapter_path,
    is_gguf,
    write_gguf,
    write_peft,
)
from tnlayers.compress._adapter._term import (
    TABLE,
    TensorPlace,
    Term,
    in_half_precision,
    low_rank_path,
    sample_input,
)
