PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint options

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python -m lightning_vrld predict --config mri.yaml --output runs/demo --overwrite true

test: install
	$(BIN)/python -m pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

options: install
	$(BIN)/python scripts/list_options.py
