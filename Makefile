PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test pytest lint validate bench studies docs

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "filterzoo needs Python 3.12 or later: run make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python examples/demo.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: $(READY)
	$(MAKE) --no-print-directory --jobs 2 lint pytest

pytest: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

validate: $(READY)
	$(BIN)/pytest -n 2 -m slow
	$(BIN)/pytest -n 2 --dist loadfile validation

bench: $(READY)
	$(BIN)/python -m benchmarks

studies: $(READY)
	$(BIN)/python -m case_studies

docs: $(READY)
	$(BIN)/mkdocs build
