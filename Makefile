# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# With this set, each process would spend seconds compiling JAX's source.
unexport PYTHONDONTWRITEBYTECODE
PYTEST = pytest -n auto --maxprocesses 4 --dist loadgroup

# Colab's pins, and the part of the tests that runs on them and on the newest JAX.
COLAB = jax==0.7.2 jaxlib==0.7.2 numpy==2.1.3
NEWEST_PYTHON ?= $(shell .ci/newest-python)
PORTABLE = $(foreach part,random selection,tests/core/test_$(part).py) \
	$(foreach part,current_problem settings,tests/run/test_$(part).py) \
	tests/lowrank/test_low_rank.py tests/storage/test_storage.py \
	tests/integrations/test_optax.py tests/contract tests/test_documents.py \
	-k "not (contract or test_documents or mesh or guards) or NoisyCMA or quick_start \
	or (CrossEntropy and rules)"
QUICK = tests/core tests/space tests/contract tests/strategies/test_cma.py tests/strategies/test_noisy_cma.py \
	$(foreach part,inputs sweep host,tests/run/test_$(part).py) tests/storage/test_storage.py \
	tests/integrations/test_scipy.py -k "not contract or NoisyCMA"
# The major version of CUDA for which `make gpu` installs JAX.
CUDA ?= 12
# The JAX whose private interface compiles for a GPU that is not there.
COUNTED_JAX = 0.10.2
# CI's part of the scoreboard. Other rounding acts as other seeds, which 5 standard errors allow for.
GUARDED = --errors 5 --only "sphere, additive" "ellipsoid, Cauchy" "ellipsoid, 1%" count \
	"reorder point" "breast cancer" "mixed bowl" spring

.PHONY: demo environments test test-quick test-colab test-newest lint docs figures
.PHONY: score score-quick speed gpu gpu-counts quality simopt surrogate-quality papers

demo: $(VENV)/.has-base
	$(BIN)/jaxes sweep sphere --dim 30 --noise 1 --strategy PcCMSA --runs 32 --budget 1e6 \
		--figure out/demo.png

environments: $(VENV)/.has-ci $(VENV)-colab/.has-portable $(VENV)-newest/.has-portable

test: $(VENV)/.has-test
	$(BIN)/$(PYTEST) $(TESTS)

test-quick: $(VENV)/.has-test
	$(BIN)/$(PYTEST) $(QUICK)

test-colab: $(VENV)-colab/.has-portable
	$(VENV)-colab/bin/python -m pip freeze | grep -xcF $(COLAB:%=-e %) | grep -qx 3
	$(VENV)-colab/bin/$(PYTEST) $(PORTABLE)

test-newest: $(VENV)-newest/.has-portable
	$(VENV)-newest/bin/$(PYTEST) $(PORTABLE)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env -W --keep-going -d out/doctrees docs out/site

figures: $(VENV)/.has-base
	$(BIN)/python -m benchmarks.figures

score: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.scoreboard $(ARGS)

score-quick: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.scoreboard $(GUARDED)

speed: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

# A Python whose JAX finds the GPU is used as it is, so that no network is needed.
gpu:
	@nvidia-smi -L || { echo "make gpu needs an NVIDIA GPU and its driver, and found none." \
		"make speed measures a CPU." >&2; exit 1; }
	@if $(PYTHON) -c 'import jax; jax.devices("gpu")' 2>/dev/null; then \
		$(PYTHON) -m benchmarks.gpu $(ARGS); \
	else \
		$(MAKE) $(VENV)-gpu/.has-gpu && $(VENV)-gpu/bin/python -m benchmarks.gpu $(ARGS); \
	fi

gpu-counts: $(VENV)-cuda/.has-cuda
	JAX_PLATFORMS=cpu $(VENV)-cuda/bin/python -m benchmarks.speed.accelerator

quality: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.quality.bbob noisy

simopt: $(VENV)-simopt/.has-simopt
	$(VENV)-simopt/bin/python -m benchmarks.quality.simulators $(ARGS)
	$(VENV)-simopt/bin/python -m benchmarks.quality.simulator_spaces
	$(VENV)-simopt/bin/python -m benchmarks.quality.simulator_constraints
	$(VENV)-simopt/bin/python -m benchmarks.quality.costly

surrogate-quality: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.quality.surrogate $(ARGS)

papers: $(VENV)/.has-base
	$(BIN)/python -m benchmarks.papers $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"jaxes needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)-colab/.has-portable: PINS = $(COLAB)
$(VENV)-%/.has-portable: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --upgrade $(or $(PINS),jax)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable '.[portable]'
	@touch $@

# simoptlib pins an older NumPy.
$(VENV)-simopt/.has-simopt: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable '.[optuna]' simoptlib pybads scikit-learn torch
	@touch $@

# XLA's compiler for NVIDIA's GPUs, without their libraries. Elsewhere it would look for a device.
$(VENV)-cuda/.has-cuda: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable '.[evosax]' \
		$(addsuffix ==$(COUNTED_JAX),jax jax-cuda13-plugin) nvidia-cuda-nvcc
	@touch $@

$(VENV)-gpu/.has-gpu: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.[evosax,portable]' \
		'jax[cuda$(CUDA)]' cupy-cuda$(CUDA)x
	@touch $@

# One installation in place of three.
$(VENV)/.has-ci: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test,lint,docs]'
	@touch $@ $(VENV)/.has-test $(VENV)/.has-lint $(VENV)/.has-docs

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
