PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
PYTEST := $(BIN)/python -m pytest -q --numprocesses auto --dist worksteal

.PHONY: demo quick test test-oldest lint docs install

demo: $(READY)
	$(BIN)/python examples/demo.py

quick: $(READY)
	$(PYTEST) --quick

test: lint docs
	$(PYTEST)

test-oldest:
	$(MAKE) quick VENV=.venv-oldest PIP_OPTIONS="--constraint tests/oldest.txt"

docs: $(READY)
	$(BIN)/mkdocs build --strict

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(PIP_OPTIONS) -e ".[all,dev]"
	touch $@
