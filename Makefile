# Every target sets up what it needs in .venv, with the Python 3.11 or later that PYTHON names.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo demo-data pictures test test-lowest lint bench bench-scale

demo: demo-data
	$(BIN)/fctn complete demo/indian_pines.h5 --sr 0.01 -o demo/restored.h5 --overwrite

demo-data: demo/lost_frames.h5

demo/lost_frames.h5: | .venv/demo.installed
	$(BIN)/python -m benchmarks.demo inputs demo

# Runs the README's first five commands, and draws its pictures and the manual's.
pictures: demo-data
	grep '^fctn ' README.md | head -5 | sed 's/ --overwrite//; s|.*|$(BIN)/& --overwrite|' | sh -e
	$(BIN)/python -m benchmarks.demo pictures demo docs/pictures
	$(BIN)/python -m benchmarks.instruments docs/pictures

test: .venv/all,dev.installed
	$(BIN)/pytest -q -n 2

# The tests again, on the oldest release of each library that pyproject.toml allows. TESTS picks some of them.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -q $(or $(TESTS),-n 2)

lint: .venv/all,dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DATA names a folder of further cubes and series, and SECTIONS picks some of the tables; see docs/benchmarks.md.
bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(if $(DATA),--data $(DATA)) $(SECTIONS)

bench-scale: .venv/bench.installed
	$(BIN)/python -m benchmarks scale stacks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --upgrade \
		--requirements pyproject.toml --extra all --extra test --editable .
	touch $@

# pip compiles no bytecode for an editable install, and Python may be set to write none. Each start would then be slow.
.PRECIOUS: .venv/%.installed
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	$(BIN)/python -m compileall -q fctn_cli
	touch $@
