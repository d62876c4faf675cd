PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP_INSTALL ?= $(BIN)/python -m pip install
INSTALL := $(PIP_INSTALL) --quiet --constraint constraints.txt --editable

.PHONY: demo test lint docs benchmarks lock

demo: $(VENV)/.installed  ## Set up, then write the example study and run it
	$(BIN)/tcr demo

# The tests start many processes, and without cached bytecode each would compile the project again.
test: $(VENV)/.installed-dev  ## Set up, then run the tests; with SERVERS=1 also those that start a server or a browser
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder \
		$(if $(SERVERS),,-m "not servers")

lint: $(VENV)/.installed-dev  ## Style, types and the order of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev  ## Build the manual as a site in build/site, and check its links
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.installed-bench  ## Speed and memory, beside other tools
	$(BIN)/python -m benchmarks

lock:  ## Pin the newest versions that pyproject.toml allows; needs uv
	{ head -n 1 constraints.txt && uv pip compile --quiet --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate pyproject.toml; } > constraints.new
	mv constraints.new constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tcr needs Python 3.11 or later: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a few minutes."
	@$(INSTALL) .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing the $* extra into $(VENV). The first time takes a few minutes."
	@$(INSTALL) '.[$*]'
	@touch $@ $(VENV)/.installed
