PYTHON ?= python3
BIN := .venv/bin
PARTS := schemas transforms models warehouse pipelines

.PHONY: setup test lint demo docs bench fixture

setup: .venv/installed

.venv/installed: pyproject.toml .constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c .constraints.txt -e ".[dask,dev]"
	touch $@

test: setup
	$(BIN)/pytest -q -n 2

# mypy and import-linter cannot follow an editable install's import hook, so they get a tree of links.
build/tree/sojourn:
	mkdir -p $@
	for part in $(PARTS); do ln -sfn ../../../$$part $@/$$part; done

lint: setup build/tree/sojourn
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(addprefix -p sojourn.,$(PARTS))
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache

# A small warehouse in the current format, which the tests of later formats migrate.
fixture: setup
	PYTHONPATH=tests $(BIN)/python tests/warehouse/test_versions.py
