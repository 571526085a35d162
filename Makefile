PYTHON ?= python3
# The index of another build of torch, such as the CPU one, which pytorch.org/get-started lists.
TORCH_INDEX ?=
BIN := .venv/bin
# Two test processes fill two cores, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: install demo quick test test-slow lint docs wheel-check

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(if $(TORCH_INDEX),$(BIN)/pip install --quiet --constraint constraints.txt --index-url "$(TORCH_INDEX)" torch)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/ispac demo

quick: install
	$(PYTEST) tests/numerics tests/physics tests/files tests/formats tests/optimize/test_direct.py

test: install
	$(BIN)/python -m compileall -q ispac  # once, for the many tests that start processes
	$(PYTEST) -m "not slow"

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict

wheel-check: install
	bash .ci/check-install
