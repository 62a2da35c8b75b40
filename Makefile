PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lint chaos properties bench test-deploy

demo: $(INSTALLED)
	@$(BIN)/enforcer demo

test: $(INSTALLED)
	$(BIN)/pytest -n 3 --ignore tests/chaos --ignore tests/deploy

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

chaos: $(INSTALLED)
	REQUIRE_ALL=1 $(BIN)/pytest -n 2 tests/chaos

properties: $(INSTALLED)
	$(BIN)/python -m tests.properties 0 20000

bench: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m loadtest $(if $(MONPOLY),--monpoly $(MONPOLY))

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@$(BIN)/python -m compileall -q enforcer
	@touch $@
