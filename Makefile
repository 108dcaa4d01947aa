PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo install test lint

demo: install
	$(BIN)/surefix demo $(ARGS)

install: .venv/calibrate.stamp

test: .venv/dev.stamp
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --cov $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/calibrate.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[calibrate]'
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[calibrate,dev]'
	touch $@ .venv/calibrate.stamp
