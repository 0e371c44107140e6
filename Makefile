# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
BIN := $(VENV)/bin
INSTALL = -m pip install --quiet --disable-pip-version-check --editable

.PHONY: demo lab test lint docs bench

demo: $(VENV)/installed
	$(BIN)/logkg paper --table 3
	$(BIN)/python examples/example_2.py demo.png

# LAB_FLAGS go to JupyterLab, as in `make lab LAB_FLAGS=--no-browser`.
lab: $(VENV)/installed-notebooks
	$(BIN)/jupyter-lab $(LAB_FLAGS) notebooks

# TESTS go to pytest, as in `make test TESTS="-m 'not slow'"`.
test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(TESTS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

# The peers pin libraries of their own, so they get their own environment.
bench: $(BENCH_VENV)/installed
	$(BENCH_VENV)/bin/python benchmarks/run.py $(CASES)

$(BENCH_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/python $(INSTALL) . diffrax devito
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) .
	touch $@

# The package with one of its extras.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) ".[$*]"
	touch $@ $(VENV)/installed
