PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-lowest test-newest lint compiled

demo: .venv/installed
	$(BIN)/tieline demo --out out/demo

# The tests start hundreds of processes. Where Python may not cache bytecode, each would compile the source anew.
compiled: .venv/installed-dev
	$(BIN)/python -m compileall -q tieline sims coordinator agents protocol core
	$(BIN)/python -c "from tieline_core.running.warm_up import fill_kernel_cache as fill; fill()"

test: compiled
	$(BIN)/python -m pytest -q -n 3 --dist worksteal -m "not slow"

test-slow: compiled
	$(BIN)/python -m pytest -q -n 3 --dist worksteal -m slow

test-lowest: .venv/installed-dev
	$(BIN)/python .ci/versions.py lowest

test-newest: .venv/installed-dev
	$(BIN)/python .ci/versions.py newest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/installed
