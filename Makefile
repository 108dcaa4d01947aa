PYTHON ?= python3
BIN := .venv/bin
# Not quiet: the install takes minutes, and pip's own lines and bars show that it is moving.
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo install test lint shellcheck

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

# Every file that starts as a shell script does.
shellcheck:
	git grep -lzE '^(#!.*[/ ](ba)?sh\b|# shellcheck shell=)' -- ':!*.md' ':!*.py' | xargs -0 shellcheck --external-sources

$(BIN)/python:
	@echo "Making a Python environment in .venv"
	$(PYTHON) -m venv .venv

.venv/calibrate.stamp: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Surefix and its training libraries. This is done once, and takes a few minutes."
	@$(HEARTBEAT) $(INSTALL) '.[calibrate]'
	@touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Surefix, its training libraries and the test tools. This is done once, and takes a few minutes."
	@$(HEARTBEAT) $(INSTALL) '.[calibrate,dev]'
	@touch $@ .venv/calibrate.stamp

# pip says nothing for a minute or more while it unpacks torch, so this tells how far it has got every 10 s.
define HEARTBEAT
	( while sleep 10 >/dev/null 2>&1; do echo "  ... still installing: $$(du -sm .venv 2>/dev/null | cut -f1) MB in .venv"; done ) & \
	heartbeat=$$!; trap 'kill $$heartbeat' EXIT; trap 'exit 130' INT TERM;
endef
