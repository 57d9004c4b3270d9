PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PINS)
# The highest python3.N on the PATH or under pyenv.
NEWEST ?= $(shell $(PYTHON) .ci/newest_python.py)
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: test lint docs demo validate coverage backtest robustness bench test-oldest test-newest clean

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(INSTALL) -e ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.base
	$(INSTALL) -e ".[docs]"
	touch $@

$(VENV)/.peers: $(VENV)/.base benchmarks/requirements.txt
	$(INSTALL) -r benchmarks/requirements.txt
	touch $@

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto

# Every floor in pyproject.toml becomes a pin.
test-oldest:
	mkdir -p build
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | grep -v hatchling | tr -d '"' | sed 's/>=/==/' > build/oldest.txt
	printf 'pyparsing<3.3\n' >> build/oldest.txt  # later ones do not suit matplotlib 3.8
	$(MAKE) test VENV=.venv-oldest PINS="-c build/oldest.txt"

test-newest:
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From nothing each time, so that every output in the gallery is that of the code as it stands.
docs: $(VENV)/.docs
	rm -rf build/docs build/doctrees build/jupyter_execute
	$(ONE_THREAD) $(BIN)/sphinx-build --quiet --fail-on-warning --jobs auto --doctree-dir build/doctrees docs build/docs

demo: $(VENV)/.base
	$(BIN)/python docs/demo.py

validate: $(VENV)/.base
	$(ONE_THREAD) $(BIN)/python -m benchmarks.validate $(ARGS)

coverage: $(VENV)/.base
	$(ONE_THREAD) $(BIN)/python -m benchmarks.interval_coverage $(ARGS)

backtest: $(VENV)/.peers
	$(ONE_THREAD) $(BIN)/python -m benchmarks.backtest $(ARGS)

robustness: $(VENV)/.base
	$(ONE_THREAD) $(BIN)/python -m benchmarks.robustness $(ARGS)

bench: $(VENV)/.peers
	$(ONE_THREAD) $(BIN)/python -m benchmarks.peers
	$(ONE_THREAD) $(BIN)/python -m benchmarks.waits
	$(ONE_THREAD) $(BIN)/python -m benchmarks.scaling

clean:
	rm -rf .venv* build dist docs/reference
