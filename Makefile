PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
TOOLS := $(CURDIR)/.cache/bin
HELM := helm.sh/helm/v4/cmd/helm@v4.3.2
OPA := github.com/open-policy-agent/opa@v1.22.4

.PHONY: demo test lint chaos properties lives simulation mutants bench tools test-deploy test-install

demo: $(INSTALLED)
	@$(BIN)/enforcer demo

test: $(INSTALLED)
	$(BIN)/pytest -n 3 --dist worksteal --ignore tests/chaos --ignore tests/simulation --ignore tests/properties --ignore tests/deploy --ignore tests/install

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: $(INSTALLED)
	REQUIRE_ALL=1 $(BIN)/pytest -n 3 --dist worksteal tests/chaos tests/simulation tests/properties

test-install: $(INSTALLED)
	REQUIRE_ALL=1 $(BIN)/pytest -n 2 --dist worksteal tests/install

properties: $(INSTALLED)
	$(BIN)/python -m tests.properties 0 20000

lives: $(INSTALLED)
	$(BIN)/python -m tests.review.lives 0 10000

simulation: $(INSTALLED)
	$(BIN)/python -m tests.simulation 0 10000

mutants: $(INSTALLED)
	$(BIN)/python -m tests.mutants

bench: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	command -v go >/dev/null && $(MAKE) $(TOOLS)/opa || echo "OPA needs Go, and is left out"
	PATH="$(TOOLS):$$PATH" $(BIN)/python -m loadtest $(if $(MONPOLY),--monpoly $(MONPOLY))

tools: $(TOOLS)/helm $(TOOLS)/promtool

test-deploy: $(INSTALLED) tools
	PATH="$(TOOLS):$$PATH" REQUIRE_ALL=1 $(BIN)/pytest -n 2 --dist worksteal tests/deploy

$(TOOLS)/opa:
	GOBIN=$(TOOLS) go install $(OPA)

# Without optimisation it builds sooner, and renders the same.
$(TOOLS)/helm:
	GOBIN=$(TOOLS) go install -gcflags='all=-N -l -dwarf=false' -ldflags='-s -w' $(HELM)

# Debian's package is unpacked and not installed, which would start a server.
$(TOOLS)/promtool:
	mkdir -p $(TOOLS) .cache/prometheus
	cd .cache/prometheus && { apt-get download prometheus || { apt-get update -qq && apt-get download prometheus; }; }
	cd .cache/prometheus && dpkg-deb --extract prometheus_*.deb . && cp usr/bin/prom* $(TOOLS)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@$(BIN)/python -m compileall -q enforcer
	@touch $@
