PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# FLOORS=1 installs the oldest release of each dependency that pyproject.toml allows.
PINS := $(if $(FLOORS),$(shell sed -n '/^dependencies = /,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml))
# QUICK=1 leaves out the longest files of tests.

.PHONY: demo test lint docs benchmark figures

demo: $(VENV)/.run
	mkdir -p out
	$(BIN)/jaxparticles run experiments/cases/demo.toml --out out/demo.nc --overwrite
	$(BIN)/jaxparticles plot out/demo.nc --out out/demo.png --overwrite

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -q $(if $(QUICK),-m "not long")

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.peers
	$(BIN)/python -m experiments.benchmarks

figures: $(VENV)/.peers
	$(BIN)/python -m experiments

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.peers: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]" $(PINS)
	touch $@
