PYTHON ?= $(shell command -v python3.11 || echo python3)
BIN := .venv/bin
INSTALLED := .venv/installed
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install constraints demo test test-deployment test-random test-ray test-stroke test-install \
	test-newest-python lint docs experiments bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP_INSTALL) --editable '.[dev]'
	touch $@

# It keeps each pin that is still in range. It needs a .venv, but cannot first bring it up to date.
constraints:
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command 'make constraints' --output-file constraints.txt $(UPGRADE)

demo: $(INSTALLED)
	$(BIN)/distsi demo --engine simulation

# In the order of their names, the slow files of simulations start early enough to overlap the rest.
test: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# Needs `apt install nginx-light tinyproxy-bin`. The two federations mostly wait, so they overlap.
test-deployment: $(INSTALLED)
	$(BIN)/pytest -m slow --numprocesses 2 --dist loadfile -rs tests/engines

test-random: $(INSTALLED)
	$(BIN)/pytest -m slow tests/test_random_studies.py

test-ray: $(INSTALLED)
	$(BIN)/pytest -m slow tests/simulations

test-stroke: $(INSTALLED)
	$(BIN)/pytest -m slow -rs tests/test_real_data.py

test-install: $(INSTALLED)
	$(BIN)/pytest -m slow tests/test_install.py

# Needs the last Python of pyproject.toml's classifiers on PATH, or else micromamba to fetch it.
test-newest-python: $(INSTALLED)
	$(BIN)/pytest -m slow tests/test_newest_python.py

# import-linter does not follow package-dir, so it checks a copy laid out as the wheel is.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	rm -rf build/imports && mkdir -p build/imports
	cp -R distsi_flower pyproject.toml build/imports
	cp -R clients simulations strategies build/imports/distsi_flower
	cd build/imports && ../../$(BIN)/lint-imports --no-cache

# Fails on a broken link or anchor, and on a page that the navigation lacks.
docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

# Each resumes from its folder in results/. The redrawn ones need data that you fetch yourself.
experiments: $(INSTALLED)
	for config in $(filter-out configs/experiments/redrawn-%,$(wildcard configs/experiments/*.yaml)); do \
		$(BIN)/distsi experiment $$config || exit; \
	done

# Needs nginx, and R with glmnet, as from `apt install nginx-light r-cran-glmnet`.
bench: $(INSTALLED) build/lifelines/installed
	$(PIP_INSTALL) --editable '.[bench]'
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ONLY)

build/lifelines/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check lifelines
	touch $@
