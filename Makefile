PYTHON ?= python3
BIN := .venv/bin
TESTS := tests
# Tests of real processes wait for a third of their time, which one more worker than cores fills.
WORKERS = $(shell $(BIN)/python -c 'import os; print(min(os.cpu_count() + 1, 4))')
# Without cached bytecode, every daemon and command that a test starts compiles the program anew.
PYTEST = PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest
QUICK = $(PYTEST) $(TESTS) -m quick --numprocesses auto --maxprocesses 4 --dist worksteal
# Dealt out one by one, the slow ones first, so that the workers end together.
REST = $(PYTEST) $(TESTS) -m 'not quick and not soak' --numprocesses $(WORKERS) --maxschedchunk 1
BENCHMARKS ?= coding planning deciding contacts files backlog bounds footprint floods gateways fleet sticks sync record simulator agreement season

.PHONY: demo quick test lint bench tune results season soak bundle lab install-test clean

demo: .venv/product
	@$(BIN)/packmule demo $(if $(FILE),"$(FILE)")

quick: .venv/tools
	@$(QUICK)

test: .venv/tools
	@PACKMULE_SKIPS=$$(mktemp) || exit; export PACKMULE_SKIPS; trap 'rm "$$PACKMULE_SKIPS"' EXIT; \
	none_is_fine() { [ $$? = 5 ]; }; \
	{ $(QUICK) || none_is_fine; } && { $(REST) || none_is_fine; }; \
	status=$$?; $(BIN)/python -m tests.tools "$$PACKMULE_SKIPS"; exit $$status

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/tools
	@failed=0; for each in $(BENCHMARKS); do \
		echo "== $$each"; $(BIN)/python -m tests.benchmarks.$$each || failed=1; \
	done; exit $$failed

tune: .venv/tools
	$(BIN)/python -m tests.benchmarks.tuning

results: .venv/tools
	$(BIN)/python -m tests.benchmarks.delivery

season: .venv/tools
	@PYTHONDONTWRITEBYTECODE= $(BIN)/python -m tests.season $(or $(SEED),$(SEEDS),1-400 --reach) \
		$(if $(YEAR),--year $(YEAR)) $(if $(ONLY),--only $(ONLY)) $(if $(filter-out 0,$(SHRINK)),--shrink) $(if $(UNDO),--undo $(UNDO)) \
		$(if $(filter-out 0,$(EVENTS)),--events)

soak: .venv/tools
	$(PYTEST) -m soak --numprocesses auto
	$(BIN)/python -m tests.season 1-2 --year 20x12
	$(BIN)/python -m tests.system.chaos 500 $(or $(SEED),1)

bundle:
	deploy/bundle.sh

lab: .venv/tools
	@mkdir -p /var/tmp/packmule-lab; failed=0; for each in $(or $(ONLY),joining links sticks arm power); do \
		workers=0; [ $$each != power ] || workers=auto; \
		CUTS=$(or $(CUTS),100) $(PYTEST) tests/lab/trial_$$each.py --timeout 0 --capture no --tb short \
			--numprocesses $$workers --basetemp /var/tmp/packmule-lab/$$each || failed=1; \
	done; exit $$failed

install-test: .venv/tools
	$(BIN)/python -u -m tests.system.installer

clean:
	rm -rf .venv dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

.venv/product: pyproject.toml agent/api/public/__init__.py
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Packmule needs Python 3.11 or later: run make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/tools: .venv/product
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
