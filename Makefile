# Each target sets up its own virtual environment first. PYTHON is any Python from 3.11 on.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# For `make bench`: a file of CUTEst names, and a folder of NIST's .dat files, without which NIST is skipped.
CUTEST ?= benchmarks/sets/cutest.txt
NIST ?=

.PHONY: demo test test-all wheel lint docs bench
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

PYTEST = $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/has-test
	$(PYTEST) $(PYTEST_ARGS)

# As a user gets it: built as a wheel, and installed with no extras into a fresh environment.
wheel:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	mkdir $$folder/source && cp -r pyproject.toml README.md jaxhybrid $$folder/source && \
	$(PYTHON) -m venv $$folder/venv && pip="$$folder/venv/bin/python -m pip --quiet --disable-pip-version-check" && \
	$$pip wheel --no-deps --wheel-dir $$folder $$folder/source && $$pip install --no-compile $$folder/*.whl && \
	$$folder/venv/bin/python -I tests/project/entry_points.py

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(VENV)/has-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

bench: $(VENV)/has-peers
	$(BIN)/python -m benchmarks $(if $(CUTEST),--cutest "$(CUTEST)") $(if $(NIST),--nist "$(NIST)")

$(VENV)/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
