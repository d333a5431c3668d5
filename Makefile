# `make demo` and `make test` work on a fresh machine: each sets up .venv first.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo docs test test-slow lint lowest newest bench bench-all browser lock

.venv/ready: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip install --quiet --python .venv $(if $(CI),,--compile-bytecode) --requirements requirements.lock
	$(BIN)/uv pip install --quiet --python .venv --no-deps --editable .
	$(BIN)/python -m compileall -q backtest
	touch $@

# Four real series, on which no lead can be told from luck, and 300 made-up ones, on which pooling gains.
demo: .venv/ready
	$(BIN)/backtest run data/demo/study.toml --out build/demo.zarr
	$(BIN)/backtest report build/demo.zarr --out build/demo.html
	$(BIN)/backtest init shops build/shops
	$(BIN)/backtest run build/shops/study.toml --out build/shops.zarr
	$(BIN)/backtest report build/shops.zarr --out build/shops.html

test: .venv/ready
	$(PYTEST) -m "not slow and not browser"

# Those that drive a browser, run the manual, the notebooks or a whole hub, or start and kill processes.
test-slow: .venv/ready
	$(PYTEST) -m "slow or browser"

docs: .venv/ready
	$(BIN)/mkdocs build --strict
	@echo "The site is in build/site. Open its index.html."

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Two installs outside the checkout, which prove the bounds in pyproject.toml.
lowest newest: .venv/ready
	scripts/try-install $@

# The browser that the tests of the app and the report drive.
browser:
	scripts/install-chromium

bench bench-all: export BACKTEST_DATA ?= ../shared/data

bench: .venv/ready
	$(BIN)/python -m benchmarks

bench-all: .venv/ready
	$(BIN)/python -m benchmarks --all

lock: .venv/ready
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --group dev --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.lock
