# Every target sets up what it needs in $(VENV), from a bare Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
ONLY ?=
MARKS ?= not slow
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q --numprocesses auto --maxprocesses 8 --dist loadfile

# The tests start many processes, and each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint pytest notebooks docs bench clean

demo: $(VENV)/.installed
	$(BIN)/jaxsparse reproduce --out figures

test: lint pytest

# Also the long checks: calibration, Hessians, exports, subprocesses and the manual's examples.
# Every call is checked against its shape annotations.
test-all: MARKS =
test-all: PYTEST += --jaxtyping-packages=jaxsparse,tests.shapes.check
test-all: lint pytest

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/.installed-test
	$(PYTEST) -m '$(MARKS)' -k '$(ONLY)'

notebooks: $(VENV)/.installed-dev
	$(PYTEST) --nbmake --nbmake-timeout 600 notebooks

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) figures site

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	    { echo "jaxsparse needs Python 3.11 or later: try make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Most of these modules are never imported, so compiling them all would be wasted.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
