PYTHON ?= python3
BIN := .venv/bin

# Few of the installed modules are ever imported, so each is compiled when it first is.
INSTALL := $(BIN)/pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint wheel-check lowest-check

demo: .venv/runtime
	mkdir -p build
	$(BIN)/jnll demo --report build/demo.html

test: .venv/development
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow'

test-all: .venv/development
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check:
	.ci/check-wheel

lowest-check:
	PYTHON=$(PYTHON) .ci/check-lowest

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/development: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	touch $@ .venv/runtime
