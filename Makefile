PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks benchmarks oldest newest

demo: $(VENV)/.run
	$(BIN)/megjax demo --out demo-output --overwrite

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONHASHSEED=0 $(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" MEGJAX_QUICK=1 xargs -n 1 -P 2 jupyter-execute

benchmarks: $(VENV)/.dev
	$(BIN)/python -m benchmarks --out benchmark-report.txt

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
