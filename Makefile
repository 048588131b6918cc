PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
# Compiled programs and bytecode are kept, for the tests' many processes and for the next run.
CACHED := env -u PYTHONDONTWRITEBYTECODE JAX_COMPILATION_CACHE_DIR=$(abspath build/test-cache)
# What leans on JAX's or NumPyro's internals, and the command.
VERSION_TESTS := $(addprefix tests/, api/test_numpyro_kernel.py cli/test_commands.py \
	models/from_numpyro/test_reading.py models/from_numpyro/test_screened.py \
	$(addprefix jit/test_, changing_code.py internals.py interpreting.py lapack.py noise.py program_cache.py sums.py))

.PHONY: demo test test-all test-newest lint package

demo: $(VENV)/.installed
	$(BIN)/robabc demo

test: $(VENV)/.installed-dev
	$(CACHED) $(BIN)/python $(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-dev
	$(CACHED) $(BIN)/python $(PYTEST)

test-newest: .venv-newest/.installed
	.venv-newest/bin/python $(PYTEST) -m "not slow" $(VERSION_TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The wheel alone, away from the checkout, must be able to run the demo.
package: $(VENV)/.installed
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && python=$(abspath $(BIN))/python && \
	$$python -m pip install -q --no-deps --target "$$folder" . && cd "$$folder" && \
	test -f robabc_jax/py.typed && $$python -m robabc_jax demo --no-cache

.venv-newest/.installed: pyproject.toml
	bash .ci/newest
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_FLAGS) -e ".[dev]"
	touch $@ $(VENV)/.installed
