PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-exhaustive lint docs site benchmark experiments

demo: $(VENV)/.installed
	$(BIN)/cphazard analyse leukemia

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not long and not exhaustive"

test-long: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "long and not exhaustive"

test-exhaustive: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m exhaustive

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/python docs/api_page.py
	$(BIN)/python docs/meanings_table.py
	MPLBACKEND=agg $(BIN)/python docs/examples.py

site: $(VENV)/.installed-dev
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . site

benchmark: $(VENV)/.installed
	$(BIN)/python -m experiments.benchmarks --out out/benchmarks

experiments: $(VENV)/.installed
	$(BIN)/python -m experiments --out out/experiments

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/.installed
