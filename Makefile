PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all lint package

demo: $(VENV)/.installed
	$(BIN)/robabc demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-dev
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The wheel alone, away from the checkout, must be able to run the demo.
package: $(VENV)/.installed
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && python=$(abspath $(BIN))/python && \
	$$python -m pip install -q --no-deps --target "$$folder" . && cd "$$folder" && \
	test -f robabc_jax/py.typed && $$python -m robabc_jax demo --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_FLAGS) -e ".[dev]"
	touch $@ $(VENV)/.installed
