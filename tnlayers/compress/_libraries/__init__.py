"""What tnlayers knows of other libraries' models, with one file for each library.

Each file has `describe(model)`, which gives `Description`s that may rebuild a model, and
`builder(description)`, which gives the function that does. `_architecture.py` chooses among them.
A library whose configs can say that a model is narrower also has `config_options(model, widths)`,
`build_with(model, values)` and `write_config(model, values)`, which `_stock.py` uses.
"""

from tnlayers.compress._libraries._architecture import build_architecture, descriptions, library_of
from tnlayers.compress._libraries._construction import Construction
from tnlayers.compress._libraries._description import CONFIG_FILES, Description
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
    tokenized,
    weights_stem,
)
from tnlayers.compress._libraries._stock import StockWidths, require_stock_library
from tnlayers.compress._libraries._timm import preprocessing
from tnlayers.compress._libraries._transformers import (
    continue_text,
    is_language_model,
    random_tokens,
    takes_tokens,
    with_decoder_input,
    writes_text,
)

__all__ = [
    "CONFIG_FILES",
    "MODULES",
    "PROCESSOR_KINDS",
    "SOURCE",
    "Construction",
    "Description",
    "StockWidths",
    "build_architecture",
    "continue_text",
    "descriptions",
    "download",
    "hub_id",
    "is_hub_id",
    "is_language_model",
    "is_sentence_model",
    "library_of",
    "note_source",
    "open_pretrained",
    "preprocessing",
    "processor_files_in",
    "processor_folder",
    "random_tokens",
    "require_stock_library",
    "takes_tokens",
    "tokenized",
    "weights_stem",
    "with_decoder_input",
    "writes_text",
]
