PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin

.PHONY: demo test test-thorough lint bench reproduce

demo: .venv/installed
	$(BIN)/estimation demo --out out/demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-thorough: .venv/installed-dev
	ESTIMATION_THOROUGH=1 $(BIN)/pytest -q -n 2 --dist loadgroup

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src models
	$(BIN)/lint-imports

bench: .venv/installed-dev
	set -e; for script in experiments/bench_*.py; do echo "== $$script"; $(BIN)/python $$script; done

reproduce: .venv/installed-dev
	set -e; for script in experiments/paper_*.py; do echo "== $$script"; $(BIN)/python $$script; done
	set -e; for script in experiments/score_*.py; do echo "== $$script"; $(BIN)/python $$script --data "$(DATA)"; done

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ .venv/installed
