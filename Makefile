PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: help demo test lint soak bench clean
.DELETE_ON_ERROR:

help:  ## List these targets
	@sed -n 's/^\([a-z]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "  make %-6s %s\n", $$1, $$2}'

demo: $(VENV)/.has-sdmd  ## Run sdmd on the sample wake; results go to demo.sdmd
	$(BIN)/sdmd run sample_data/wake.h5 --overwrite --format table --top 6 -o demo.sdmd

test: $(VENV)/.has-test  ## Run the tests
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.has-lint  ## Check style (ruff) and types (mypy)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

soak: $(VENV)/.has-sdmd  ## Kill runs 1,000 times at random; each must end bit-identical
	$(BIN)/python -m tests.soak --kills 1000

bench: $(VENV)/.has-bench  ## Time sdmd beside PyDMD and others; ONLY="standard mpi" picks parts
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

clean:  ## Remove the environment, the caches and the demo's results
	rm -rf $(VENV) demo.sdmd .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-sdmd: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.has-bench: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[bench]' 'setuptools<80' wheel
	-$(INSTALL) --no-build-isolation modred
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@
