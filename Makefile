PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench clean

demo: $(VENV)/.core
	$(BIN)/omega-jax demo

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile

test-all: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile --slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.bench
	$(BIN)/python experiments/bench.py

clean:
	rm -rf $(VENV) build *.egg-info

$(VENV)/.core: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "omega_jax needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
