# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin

.PHONY: test demo paper bench lint package
.PRECIOUS: $(VENV)/.has-%

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(PYTEST)

demo: $(VENV)/.has-plot
	mkdir -p output && cd output && $(BIN)/python ../examples/demo.py

paper: $(VENV)/.has-plot
	$(BIN)/python -m paper_repro

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.targets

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
