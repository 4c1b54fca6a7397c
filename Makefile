PYTHON ?= python3
BIN := .venv/bin

# A share of the tests that runs every study and every public example once.
QUICK := tests/options tests/tables tests/metering/test_measurement_model.py \
	tests/sampling/test_history.py \
	tests/simulation/test_simulation.py tests/simulation/test_controllers.py \
	tests/test_docstrings.py tests/test_layers.py

.PHONY: demo quick test lint docs bench accuracy notebooks wheel-check

demo: .venv/installed
	$(BIN)/cosim assess bus23
	$(BIN)/cosim validate bus23 --pseudo-from history

quick: .venv/installed-dev
	$(BIN)/pytest -n auto -m "not public and not slow" $(QUICK)

test: .venv/installed-dev
	$(BIN)/pytest -n auto

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/installed-dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

# The package as a user gets it: built, installed by itself, and run away from the checkout.
wheel-check: | $(BIN)/python
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$away" .; \
	$(BIN)/python -m venv "$$away/env"; cd "$$away"; \
	env/bin/python -m pip install --quiet --no-compile ./*.whl; \
	env/bin/cosim assess bus23 --samples 10; env/bin/cosim validate ieee13

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks

accuracy: .venv/installed-dev
	$(BIN)/python -m benchmarks trust hosting_accuracy stratification

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	@touch $@ .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv
