PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
# uv installs in seconds what takes pip minutes. It does not read pip's settings, so pip stands behind it.
# Bytecode is compiled here because PYTHONDONTWRITEBYTECODE, where it is set, would make every start pay for it.
define install
$(BIN)/python -m uv pip install --quiet --compile-bytecode --editable $(1) || $(BIN)/python -m pip install --quiet --editable $(1)
$(BIN)/python -m compileall -q mcengine
endef

.PHONY: run test test-slow lint bench docs

run: .venv/installed
	$(BIN)/mcengine run estimator-bias
	$(BIN)/mcengine run default-probability

test: .venv/installed-dev
	$(BIN)/pytest -n 2

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy mcengine
	$(BIN)/lint-imports --no-cache

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks

docs: .venv/installed-dev
	$(BIN)/python -m sphinx -q -W -E -c docs/site -d build/doctrees . build/site

$(BIN)/python:
	$(PYTHON) -m venv .venv
	-$(BIN)/python -m pip install --quiet uv

.venv/installed: pyproject.toml | $(BIN)/python
	$(call install,.)
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(call install,".[dev]")
	touch $@ .venv/installed
