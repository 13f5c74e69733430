PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench results soak clean

demo: .venv/product
	@$(BIN)/packmule demo $(if $(FILE),"$(FILE)")

test: .venv/tools
	$(BIN)/pytest

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/tools
	$(BIN)/python -m tests.benchmarks.coding
	$(BIN)/python -m tests.benchmarks.planning
	$(BIN)/python -m tests.benchmarks.simulator
	$(BIN)/python -m tests.benchmarks.agreement

results: .venv/tools
	$(BIN)/python -m tests.benchmarks.delivery

soak: .venv/tools
	$(BIN)/python -m tests.system.chaos 500 $(or $(SEED),1)

clean:
	rm -rf .venv dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

.venv/product: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Packmule needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/tools: .venv/product
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
