PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-torch lint docs

demo: .venv/.demo
	$(BIN)/python examples/terrain.py

test: .venv/.dev
	$(PYTEST)

# The tests on the oldest torch that we admit, and on the newest that pip finds, each in an environment of its own.
OLDEST_TORCH := 2.10.0
test-torch: test-torch-oldest test-torch-newest

test-torch-%:
	$(PYTHON) -m venv build/torch-$*
	build/torch-$*/bin/python -m pip install -q --upgrade $(if $(filter oldest,$*),torch==$(OLDEST_TORCH),torch) -e ".[dev]"
	$(PYTEST:$(BIN)/%=build/torch-$*/bin/%)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

EXTRA_demo := plot
EXTRA_dev := dev
EXTRA_docs := docs,sklearn,plot

.venv/.demo .venv/.dev .venv/.docs: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q torch==2.13.0 -e ".[$(EXTRA_$*)]"
	touch $@
