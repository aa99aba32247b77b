# Every target sets up what it needs in .venv, with the Python 3.11 or later that PYTHON names.
PYTHON ?= python3
DATA ?= ../shared/data/cubes
BIN := .venv/bin

.PHONY: demo demo-data test lint bench bench-scale

demo: demo-data
	$(BIN)/fctn complete demo/indian_pines.h5 --sr 0.01 -o demo/restored.h5 --overwrite

demo-data: demo/indian_pines.h5

demo/indian_pines.h5: | .venv/demo.installed
	$(BIN)/python -m benchmarks.data $@

test: .venv/all,dev.installed
	$(BIN)/pytest -q -n 2

lint: .venv/all,dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# SECTIONS picks some of the tables; see docs/benchmarks.md.
bench: .venv/bench.installed
	$(BIN)/python -m benchmarks --data $(DATA) $(SECTIONS)

bench-scale: .venv/bench.installed
	$(BIN)/python -m benchmarks scale

$(BIN)/python:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/%.installed
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
