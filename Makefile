# Each target sets up what it needs in .venv. It takes Python 3.11 or later, and nothing else.
PYTHON ?= python3
BIN := .venv/bin

# Bytecode is written on first use, which is quicker than compiling all that pip installs.
INSTALL := install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test-setup test lint package validate bench example

demo: .venv/installed
	$(BIN)/snpsel demo

test-setup: .venv/installed-dev .venv-tools/installed .venv-ssf/installed

test: test-setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

package: .venv/installed
	PYTHON=$(PYTHON) tests/packaging.sh

validate: .venv/installed-dev
	$(BIN)/python -m tests.validation $(ONLY)

bench: .venv/installed-dev .venv-adelie/installed
	$(BIN)/python -m tests.benchmarks $(ONLY)

example: .venv/installed
	grep '^snpsel simulate' example_data/README.md | PATH="$(BIN):$$PATH" sh -e
	rm example_data/example.log example_data/example.run.json

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip $(INSTALL) --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip $(INSTALL) --editable '.[dev]'
	touch $@ .venv/installed

# Programs that tests call. Where one cannot be installed, its tests skip and say why.
.venv-%/installed: tests/%.requirements.txt | $(BIN)/pip
	$(PYTHON) -m venv --without-pip $(@D)
	-$(BIN)/pip --python $(@D) $(INSTALL) --requirement $< && touch $@
