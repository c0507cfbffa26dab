# Each target sets up what it needs in .venv. It takes Python 3.11 or later, and nothing else.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint validate bench example

demo: .venv/installed
	$(BIN)/snpsel demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# adelie needs an older NumPy than snpsel does.
.venv-adelie/installed:
	$(PYTHON) -m venv .venv-adelie
	.venv-adelie/bin/pip install --quiet adelie bed-reader
	touch $@
