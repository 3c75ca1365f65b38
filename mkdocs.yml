site_name: tnlayers
site_description: Smaller, faster PyTorch networks through low-rank tensor formats
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Guides:
      - guides/image-model.md
      - guides/text-encoder.md
      - guides/quantized-model.md
      - guides/language-model.md
      - guides/factorized-network.md
  - Compression:
      - compressing.md
      - choosing.md
      - correction.md
      - large-models.md
      - saving.md
      - shipping.md
      - frameworks.md
      - cli.md
      - method.md
  - Layers and training:
      - layers.md
      - training.md
  - The tensor core:
      - core.md
      - more-formats.md
      - core-reference.md
      - from-tntorch.md
  - Look-up:
      - benchmarks.md
      - reference.md
hooks:
  - docs/_doctests.py
exclude_docs: |
  _doctests.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Many functions of the core are made at import, with their docstrings.
            force_inspection: true
            filters: ["!^_"]
            merge_init_into_class: true
            line_length: 88
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            docstring_options:
              warnings: false
