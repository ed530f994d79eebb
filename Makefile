PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint benchmark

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
	$(BIN)/pytest --numprocesses 2 --dist load -m slow

lint: $(VENV)/.dev-extra
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.benchmark-extra
	$(BIN)/python experiments/benchmark.py
