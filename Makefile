# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
DATA ?= data
BIN := $(VENV)/bin

.PHONY: demo test bench clean

demo: $(VENV)/has-package
	$(BIN)/brainiak-matnormal demo --overwrite

test: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/sphinx-build --quiet --fail-on-warning docs docs/_build/html
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# make bench DATA=folder; add OPTIONS=--full for the paper's whole grid.
bench: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.paper --data "$(DATA)" $(OPTIONS)

clean:
	rm -rf $(VENV) build dist docs/_build docs/notebooks *.egg-info demo.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev,mpi]"
	touch $@
