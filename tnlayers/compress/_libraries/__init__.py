"""What tnlayers knows of other libraries' models, with one file for each library.

Each file has `describe(model)`, which gives `Description`s that may rebuild a model, and
`builder(description)`, which gives the function that does. `_architecture.py` chooses among them.
A library whose configs can say that a model is narrower also has `config_options(model, widths)`,
`head_options(model, counts)`, `depth_options(model, blocks)`,
`build_with(model, values)` and `write_config(model, values)`, which `stock=True` uses.
"""

from tnlayers.compress._libraries._architecture import build_architecture, descriptions, library_of
from tnlayers.compress._libraries._construction import Construction, without_warnings
from tnlayers.compress._libraries._description import (
    CONFIG_FILES,
    ConfigOption,
    Description,
    counts_heads,
)
from tnlayers.compress._libraries._hub import (
    PROCESSOR_KINDS,
    SOURCE,
    download,
    hub_id,
    is_hub_id,
    note_source,
    processor_files_in,
    processor_folder,
)
from tnlayers.compress._libraries._pretrained import (
    MODULES,
    is_sentence_model,
    open_pretrained,
    takes_pairs,
    tokenized,
    weights_stem,
)
from tnlayers.compress._libraries._stock import configurable_library
from tnlayers.compress._libraries._timm import preprocessing
from tnlayers.compress._libraries._transformers import (
    continue_text,
    random_tokens,
    refers_to_heads,
    takes_tokens,
    with_decoder_input,
    writes_text,
)
