PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo docs test test-all test-pymc test-oldest test-wheel lint

demo: $(VENV)/installed
	$(BIN)/bayestts demo

# The site, from scratch. Any warning, such as one of a broken link or reference, is an error.
docs: $(VENV)/installed-docs
	rm -rf docs/_build
	$(BIN)/python -m sphinx -M html . docs/_build --conf-dir docs --fail-on-warning --quiet
	@echo "Open docs/_build/html/index.html"

# Everything that needs no compiler, notebook or script.
test: $(VENV)/installed-dev
	$(BIN)/python $(PYTEST) -m "not compiles and not script"

# Those tests, and then the rest.
test-all: test
	$(BIN)/python $(PYTEST) -m "compiles or script"

# What touches PyMC or ArviZ, to be run again on their other generation.
test-pymc: $(VENV)/installed-dev
	$(BIN)/python $(PYTEST) -m "compiles or arviz"

# The demo and the tests, with every dependency at the lower bound that pyproject.toml states.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/bayestts demo
	.venv-oldest/bin/python $(PYTEST)

.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	sed -n '/^dependencies/,/^dev/s/.*"\([a-z0-9-]*\)[^">]*>=\([0-9.]*\).*/\1==\2/p' $< > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install -q -c $(@D)/bounds.txt -e ".[dask]" pytest pytest-xdist
	touch $@

# The built wheel without extras, in a new environment outside the checkout.
test-wheel:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && cd "$$folder" && \
	$(PYTHON) -m venv env && \
	env/bin/python -m pip wheel -q --no-deps "$(CURDIR)" && \
	env/bin/python -m pip install -q --no-compile bayestts-*.whl && \
	env/bin/python -I "$(CURDIR)/tests/plain_install.py" "$(CURDIR)/README.md"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ $(VENV)/installed
