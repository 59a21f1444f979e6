VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN = $(VENV)/Scripts
else
PYTHON ?= python3
BIN = $(VENV)/bin
endif
# uv is installed into the environment, where it resolves and installs many times faster than pip.
INSTALL = $(BIN)/uv pip install --quiet --python $(VENV)
READY = $(VENV)/.has-uv

# uv leaves compiling to the first import. Were that not kept, every new process would pay for it again.
unexport PYTHONDONTWRITEBYTECODE
export MPLBACKEND = Agg

# Every script in a folder that can be run from the command line.
scripts = $(basename $(notdir $(shell grep -l '^if __name__' $(1)/*.py)))
SPEEDS = $(filter-out timing,$(call scripts,benchmarks/speed))
STUDIES = $(call scripts,benchmarks)

.PHONY: demo test lint docs bench studies test-newest-r test-setup

demo: $(READY)
	$(INSTALL) --editable .
	$(BIN)/python vignettes/schools_integration.py

test: test-setup
	$(BIN)/python -m pytest --numprocesses auto --quiet

test-newest-r:
	bash .ci/test-newest-r

lint: $(READY)
	$(INSTALL) --editable ".[test,lint]"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(INSTALL) --editable ".[docs]"
	$(BIN)/python -m website

bench: test-setup
	$(INSTALL) svy
	for part in $(SPEEDS); do $(BIN)/python -m benchmarks.speed.$$part || exit; done

studies: test-setup
	for study in $(STUDIES); do $(BIN)/python -m benchmarks.$$study || exit; done

test-setup: $(READY)
	$(INSTALL) --editable ".[test]"
	bash .ci/install-r $(VENV)

$(READY):
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	echo ready >$(READY)
