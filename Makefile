PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint docs experiments

demo: $(VENV)/.core
	$(BIN)/jaxcic demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# For daily work: all but the tests that are marked slow.
quick: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not slow"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The site goes to build/site.
docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict

# The quick mode of every experiment; leave out --quick for the figures in the docs.
experiments: $(VENV)/.dev
	printf '%s\n' $(basename $(notdir $(wildcard experiments/[a-z]*.py))) \
		| xargs -P 2 -I NAME $(BIN)/python -m experiments.NAME --quick

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
