PYTHON ?= python3
DRAWS ?= 100
BIN := .venv/bin
PARTS := schemas transforms models warehouse pipelines

.PHONY: setup test validate torture lint demo docs site bench fixture

setup: .venv/installed

# pip compiles on one core, and the libraries' own tests too. Files meant for a newer Python fail, harmlessly.
# A strict editable install would miss new files, so editors are pointed at the tree of links below.
.venv/installed: pyproject.toml .constraints.txt | build/tree/sojourn
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c .constraints.txt -e ".[dask,dev]" \
		--config-settings editable_mode=lenient
	echo "$(CURDIR)/build/tree" > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/sojourn-tree.pth"
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x "/tests/" .venv/lib $(PARTS) || true
	touch $@

demo: setup
	$(BIN)/python examples/marriage/fetch.py
	$(BIN)/sojourn run examples/marriage/study.toml
	$(BIN)/sojourn report examples/marriage/study.toml

test: setup
	OPENBLAS_NUM_THREADS=1 POLARS_ENGINE_AFFINITY=in-memory $(BIN)/pytest -q -n 2 --dist loadfile

# Long simulations, which CI leaves out.
validate: setup
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m validation --draws $(DRAWS) --page docs/methods/validation.md

# Runs that are killed or cannot write, then the parsers on made-up input. The suite has a short version of each.
torture: setup
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python tests/support/torture.py
	SOJOURN_FUZZ=2000 $(BIN)/pytest -q tests/warehouse/readers/test_fuzz.py

# Editors, mypy and import-linter cannot follow an editable install's import hook, so they get a tree of links.
build/tree/sojourn:
	mkdir -p $@
	for part in $(PARTS); do ln -sfn ../../../$$part $@/$$part; done
	ln -sf ../../../pipelines/top/__init__.py ../../../pipelines/top/py.typed $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p sojourn
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache

# A small warehouse in the current format, which the tests of later formats migrate.
fixture: setup
	PYTHONPATH=tests $(BIN)/python tests/warehouse/store/test_versions.py

# Fills in the parts of the manual that come from the declarations.
docs: setup
	$(BIN)/python -m sojourn.pipelines.manual

build/site-tools/installed: docs/site/requirements.txt
	$(PYTHON) -m venv build/site-tools
	build/site-tools/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	touch $@

site: build/site-tools/installed
	NO_MKDOCS_2_WARNING=1 build/site-tools/bin/mkdocs build --config-file docs/site/mkdocs.yml
	@echo "Open build/site/index.html"

# The peers have their own environment, because lifelines needs an older pandas.
.venv-peers/installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --disable-pip-version-check glum lifelines pyarrow statsmodels
	touch $@

bench: setup .venv-peers/installed
	for name in targets pipeline derive scale orchestration cluster replicates cox cox_memory multinomial left_truncated \
		semi_markov wide_file households; do $(BIN)/python benchmarks/$$name.py || exit; done
