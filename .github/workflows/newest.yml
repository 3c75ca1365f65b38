# The libraries that tnlayers patches, at their newest releases and release candidates.
name: newest

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  quick:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: make install
      - run: >-
          .venv/bin/python -m pip install --upgrade --pre transformers diffusers timm peft
          sentence-transformers huggingface_hub accelerate lightning pytorch-lightning
      - run: make quick
      - run: .venv/bin/python -m pytest -q tests/compress/loaders

  frameworks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        package: [segmentation_models_pytorch, monai, torch_geometric, ultralytics]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install -e ".[onnx]" pillow pytest hypothesis ${{ matrix.package }}
      - run: python -m pytest -q tests/test_frameworks.py -k ${{ matrix.package }}
