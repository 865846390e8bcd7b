PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long lint benchmark schemas

demo: .venv/installed
	$(BIN)/robustctl design problems/pi-nu-example2-order1.toml -o build/axis.json
	$(BIN)/robustctl verify build/axis.json
	$(BIN)/robustctl simulate build/axis.json --corners --plot build/axis.png

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

test-long: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed-dev
	$(BIN)/python scripts/benchmark.py

schemas: .venv/installed
	for method in pid pi-nu tv-impc drc-ed stepper; do $(BIN)/robustctl schema $$method > docs/schemas/$$method.json; done

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
