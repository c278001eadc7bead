PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test gpu lint

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python -m lightning_vrld predict --config mri.yaml --output runs/demo --overwrite true

test: install
	$(BIN)/python -m pytest

gpu: install
	@$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('error: torch sees no CUDA device.')"
	status=0; TEST_GPU=1 $(BIN)/python -m pytest --numprocesses 0 tests/test_gpu.py || status=1; \
	$(BIN)/python -m benchmarks gpu && exit $$status

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
