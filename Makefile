# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint speed quality surrogate-quality papers

demo: $(VENV)/.has-base
	$(BIN)/jaxes sweep sphere --dim 30 --noise 1 --strategy PcCMSA --runs 32 --budget 1e6 \
		--figure out/demo.png

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

speed: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

quality: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.noise_quality $(ARGS)

surrogate-quality: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.surrogate_quality $(ARGS)

papers: $(VENV)/.has-base
	$(BIN)/python -m benchmarks.papers $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"jaxes needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
