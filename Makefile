# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Idle BLAS threads spin, which starves the other test process.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -rfEs -n 2

# A machine with a GPU often brings its own JAX, so the two targets for one install nothing.
OWN_PYTHON = $(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON))

.PHONY: demo test gpu gpu-test check docs notebooks wheel dev

demo: $(VENV)/.base
	$(BIN)/shelljax demo

# Files run in the order of their names, so that the short doctests come last and even out the end.
test: $(VENV)/.test
	$(PYTEST) --dist loadfile --no-loadscope-reorder $(TESTS)

# Checks, and then timings, on whatever device JAX finds. For example: make gpu ARGS="--only scan"
gpu:
	$(OWN_PYTHON) -m bench.gpu $(ARGS)

# The tests that need no more than JAX and the usual scientific packages.
gpu-test:
	OPENBLAS_NUM_THREADS=1 $(OWN_PYTHON) -m pytest -q -rfEs -n auto --maxprocesses 12 \
		tests/core tests/model tests/engine $(ARGS)

check: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, in build/docs. A broken link or a private type is an error.
docs: dev
	$(BIN)/mkdocs build --strict

notebooks: dev
	$(PYTEST) --nbmake notebooks

# Build a wheel, install it away from the checkout, and run the demo from there.
wheel: dev
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --wheel --outdir "$$away" . >/dev/null; \
	$(PYTHON) -m venv "$$away/venv"; cd "$$away"; \
	venv/bin/python -m pip install --quiet ./*.whl; venv/bin/shelljax demo

dev: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
