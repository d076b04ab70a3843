# Each target sets up .venv itself. To choose the interpreter: make test PYTHON=python3.12

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
# macOS and some Linux releases keep an old python3 beside a newer one.
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$python $(NEW_ENOUGH) 2>/dev/null && echo $$python && exit; done; echo python3)
INSTALLED := .venv/installed

.PHONY: demo test lint bench install

demo: $(INSTALLED)
	@.venv/bin/dualpace demo

test: $(INSTALLED)
	.venv/bin/python -m pytest --numprocesses 2 --dist loadgroup

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: $(INSTALLED)
	.venv/bin/python -m tests.benchmarks

install: $(INSTALLED)

$(INSTALLED): pyproject.toml | .venv/bin/pip
	@echo "Installing dualpace and its dependencies into .venv"
	@.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@

# pip is the last thing that venv makes, so a half-made environment is made again.
.venv/bin/pip:
	@$(PYTHON) $(NEW_ENOUGH) 2>/dev/null || { \
		echo "dualpace needs Python 3.11 or later, and $(PYTHON) is $$($(PYTHON) --version 2>/dev/null || echo missing)."; \
		echo "Install a newer one, or name it: make PYTHON=/path/to/python3.11"; exit 1; } >&2
	@$(PYTHON) -m venv .venv
