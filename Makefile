ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
SEPARATOR := ;
else
PYTHON ?= python3
SCRIPTS := bin
SEPARATOR := :
endif
VENV ?= .venv
BIN := $(VENV)/$(SCRIPTS)

.PHONY: demo test test-oldest lint docs notebooks experiments bench clean

demo: $(VENV)/.core
	$(BIN)/omega-jax demo

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal

# The oldest Matplotlib calls names that a newer pyparsing warns of, and the tests make warnings errors.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^requires /d; s/^\([a-z]* = \[\)\{0,1\} *"\([a-z]*\)>=\([0-9.]*\)".$$/\2==\3/p' pyproject.toml > build/oldest/bounds.txt
	build/oldest/$(SCRIPTS)/pip install -q -c build/oldest/bounds.txt -e '.[test]' 'pyparsing<3.3'
	build/oldest/$(SCRIPTS)/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# The manual's formatter and the notebooks' kernel are looked up on the path.
docs notebooks: export PATH := $(abspath $(BIN))$(SEPARATOR)$(PATH)

docs: $(VENV)/.docs
	$(BIN)/python tests/grid.py
	$(BIN)/mkdocs build --quiet --strict

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/refresh.py

experiments: $(VENV)/.experiments
	$(BIN)/python experiments/run_all.py $(if $(DATA),--data "$(DATA)")

bench: $(VENV)/.bench
	$(BIN)/python experiments/bench.py

clean:
	rm -rf $(VENV) build site *.egg-info

$(VENV)/.core: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "omega_jax needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(addprefix $(VENV)/.,test lint docs notebooks experiments bench): $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
