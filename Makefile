# Each target sets up what it needs in $(VENV). Only python3 (3.11 or later) and make are assumed.
PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
# The two generations of PyMC, ArviZ and JAX part at Python 3.12.
STACK = $(shell $(BIN)/python -c 'import sys; print("3.11" if sys.version_info < (3, 12) else "3.12")')
PINS = --constraint constraints/python$(STACK).txt
REQUIREMENTS := pyproject.toml $(wildcard constraints/*.txt)

# uv is several times quicker, but only pip knows of a mirror that is set in pip's own configuration.
install = $(BIN)/python -m pip install --quiet $(PINS) uv \
	&& $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode $(PINS) --editable '$(1)' \
	|| $(BIN)/python -m pip install --quiet $(PINS) --editable '$(1)'

.PHONY: help setup setup-dev demo test test-slow lint docs bench hindcast

help:
	@echo "make demo       forecast cholera in Zimbabwe from August 2024, beside what was later reported"
	@echo "make test       the tests and the examples in docstrings"
	@echo "make test-slow  long statistical tests; installing from a wheel, from git and at the lowest versions"
	@echo "make lint       ruff, mypy and the import contract"
	@echo "make docs       build the manual into site/"
	@echo "make bench      time the sampler against Stan, NumPyro and pypomp, which takes hours; see ARGS=--help"
	@echo "make hindcast   score forecasts and events on real outbreaks, which takes hours; see ARGS=--help"
	@echo "make setup      only install epifit into $(VENV); setup-dev adds the tools for the above"

setup: $(VENV)/.installed
setup-dev: $(VENV)/.installed-dev

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "epifit needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12 demo" >&2; exit 1; }
	@# Debian's python3 may come without ensurepip; the system's own pip can then seed the environment.
	$(PYTHON) -m venv $(VENV) \
		|| { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install pip; }

$(VENV)/.installed: $(REQUIREMENTS) | $(BIN)/pip
	@echo "Installing epifit into $(VENV)"
	@$(call install,.)
	@touch $@

$(VENV)/.installed-dev: $(REQUIREMENTS) | $(BIN)/pip
	@echo "Installing epifit and its development tools into $(VENV)"
	@$(call install,.[dev])
	@touch $@ $(VENV)/.installed

demo: setup
	$(BIN)/epifit run zimbabwe_forecast --out results/zimbabwe_forecast

# A file's tests share compiled solvers, so each file stays on one worker.
test: setup-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile --doctest-modules tests epifit

test-slow: setup-dev
	$(BIN)/pytest -m slow

lint: setup-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup-dev
	$(BIN)/mkdocs build

bench: setup-dev
	$(BIN)/python benchmarks/run.py $(ARGS)

hindcast: setup
	$(BIN)/python benchmarks/hindcast.py $(ARGS)
