PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-long lint benchmark

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.%-extra: $(VENV)/.run
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

demo: $(VENV)/.run
	$(BIN)/jaxvel run configs/demo.toml --out runs/demo --overwrite

test: $(VENV)/.test-extra
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.test-extra
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "slow and not long"

test-long: $(VENV)/.test-extra
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m long

lint: $(VENV)/.dev-extra
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.benchmark-extra
	$(BIN)/python experiments/benchmark.py
