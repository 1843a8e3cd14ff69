# Each target sets up what it needs in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs mutants bench clean

demo: $(VENV)/.user
	$(BIN)/fixloop run examples/speed-pi.toml

test: $(VENV)/.developer
	$(BIN)/pytest -n auto -ra

lint: $(VENV)/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	MYPYPATH=tests $(BIN)/mypy --package mutants
	$(BIN)/lint-imports

# The manual as a site, in build/manual. A broken link, or a page that mkdocs.yml omits, fails it.
docs: $(VENV)/.developer
	$(BIN)/mkdocs build --strict

# To mutate only a part of the trusted code: make mutants MODULES="checker.curves ir"
mutants: $(VENV)/.developer
	PYTHONPATH=tests $(BIN)/python -m mutants $(MODULES)

bench: $(VENV)/.developer
	$(BIN)/python bench/step_cost.py
	$(BIN)/python bench/simulation.py

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.user: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[cc]'
	touch $@

$(VENV)/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[cc,dev]'
	touch $@ $(VENV)/.user
