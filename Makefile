PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install run test lint docs benchmark lowest

install: .venv/installed

# torch goes first, so that no other package chooses its build.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable ".[dev,docs]"
	touch $@

run: install
	$(BIN)/python scripts/run.py $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

docs: install
	$(BIN)/mkdocs build --strict

# Installs the lowest version of each dependency that pyproject.toml allows, and tries a fit.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) scripts/lowest_versions.py $(KEEP) > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt torch
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt .
	cd .venv-lowest && bin/bgrasp data.graph=planar +data.num_nodes=6 output_dir=run
	cd .venv-lowest && bin/python -c "import bgrasp_pyg; print(bgrasp_pyg.load('run').forecast(1))"

benchmark: install
	$(INSTALL) --editable ".[benchmark]"
	$(BIN)/python -m scripts.benchmark $(ARGS)
