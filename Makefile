# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
BIN_WITH_CUDA = $(abspath $(VENV))-cuda/bin

.PHONY: test demo paper bench gpu gpu-counts cuda lint package
.PRECIOUS: $(VENV)/.has-%

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(PYTEST)

demo: $(VENV)/.has-plot
	mkdir -p output && cd output && $(BIN)/python ../examples/demo.py

paper: $(VENV)/.has-plot
	$(BIN)/python -m paper_repro

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.targets

# Otherwise diffrax's checks call back to the host.
gpu gpu-counts: export EQX_ON_ERROR = nan

# CUDA's libraries are large, and would change how the tests run, so they are kept apart.
gpu: $(if $(shell command -v nvidia-smi),cuda,$(VENV)/.has-peer)
	JHBVM_BENCH_ALL_CORES=1 $(if $(filter cuda,$^),$(BIN_WITH_CUDA),$(BIN))/python -m benchmarks.gpu

gpu-counts: cuda
	JAX_PLATFORMS=cpu $(BIN_WITH_CUDA)/python -m benchmarks.gpu_counts

cuda:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/.has-gpu

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

package:
	PYTHON=$(PYTHON) bash .ci/check-package

$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --prefer-binary --editable ".[$*]"
	touch $@
