PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo quick test lint notebooks benchmarks

demo: .venv/installed
	$(BIN)/smc filter range_robot plaza -o demo.csv --plot demo.png

quick: .venv/installed-test
	$(PYTEST) -m "not slow"

test: .venv/installed-test
	$(PYTEST)

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks again and keeps their new outputs.
notebooks: .venv/installed-test
	$(BIN)/python -m tests.test_notebooks

benchmarks: .venv/installed
	$(BIN)/python -m pip install -q jax smcx cuthbert
	$(BIN)/python -m benchmarks.filters
	$(BIN)/python -m benchmarks.quasi
	$(BIN)/python -m benchmarks.scaling

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "smctrack needs Python 3.11 or later; name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	@touch $@

.venv/installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e '.[test]'
	@touch $@ .venv/installed
