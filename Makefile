PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
PYTEST := $(BIN)/python -m pytest -q --numprocesses auto --dist worksteal

.PHONY: demo quick test test-gpu test-oldest lint docs install

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

$(VENV)/.demo: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(PIP_OPTIONS) -e ".[demo]"
	touch $@

quick: $(READY)
	$(PYTEST) --quick

test: lint docs
	$(PYTEST)

test-oldest:
	$(MAKE) quick VENV=.venv-oldest PIP_OPTIONS="--constraint tests/oldest.txt"

# The benchmark runs even if a test fails. Both write to gpu-report.txt.
test-gpu: .venv-gpu/.installed
	@( .venv-gpu/bin/python -m pytest -q --tb=short tests/devices/on_device.py; tests=$$?; \
	   .venv-gpu/bin/python benchmarks/gpu.py && [ $$tests = 0 ] && echo "All passed." \
	) 2>&1 | tee gpu-report.txt
	@tail -n 1 gpu-report.txt | grep -q "All passed."

# It sees the packages of $(PYTHON), its torch above all, and adds what is missing only to itself.
.venv-gpu/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	$(PYTHON) -c "import sys; print(*(p for p in sys.path if p.endswith('-packages')), sep='\n')" \
	    > "$$(.venv-gpu/bin/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")/outer.pth"
	.venv-gpu/bin/python -m pip install $(PIP_OPTIONS) -e ".[hf,gguf]" pytest hypothesis
	touch $@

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
