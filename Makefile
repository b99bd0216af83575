PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := tests/timeseries tests/separation tests/forward/test_gain.py tests/dynamics/statespace/test_identification.py \
	tests/io/events/test_events.py tests/io/tables/test_tables.py tests/io/results/test_result.py tests/test_package.py
NOTEBOOKS ?= $(wildcard notebooks/*.ipynb notebooks/posters/*.ipynb)
EACH := printf '%s\n' $(NOTEBOOKS) | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2

.PHONY: demo test test-slow quick lint notebooks figures docs benchmarks gpu-check validate validate-quick oldest newest

demo: $(VENV)/.run
	$(BIN)/megjax demo --out demo-output --overwrite

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m slow

quick: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONHASHSEED=0 $(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.dev
	$(EACH) env MEGJAX_QUICK=1 jupyter-execute

# Runs the notebooks in full, and stores them with their outputs.
figures: $(VENV)/.dev
	$(EACH) python docs/tools/store_notebooks.py

docs: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

benchmarks: $(VENV)/.dev
	$(BIN)/python -m benchmarks --out benchmark-report.txt

# It installs nothing, so that it runs without a network: in .venv if there is one.
gpu-check:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m benchmarks.gpu_check --out gpu-check.md

# Both resume where they stopped. ROWS may hold patterns, such as 'cortex-*'.
validate: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.validate $(ROWS:%='%')

validate-quick: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.validate --quick $(ROWS:%='%')

# The demo in a new environment, with exactly the lower bounds of pyproject.toml or the latest releases.
oldest: PINS = $(shell sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml)
oldest newest:
	$(PYTHON) -m venv --clear $(VENV)-$@
	$(VENV)-$@/bin/python -m pip install --quiet --editable . $(PINS)
	$(VENV)-$@/bin/megjax demo --out $(VENV)-$@/demo-output

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.run
