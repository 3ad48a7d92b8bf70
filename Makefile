# Needs only Python 3.11 or later and make: each target sets up what it uses in .venv. lint-page also needs Node.js 20.
PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--custom-compile-command "make lock"

.PHONY: serve test lint lint-page lock install speed

serve: .venv/installed ## Options go in ARGS: make serve ARGS="--port 9000"
	@exec $(BIN)/mlenkf serve $(ARGS)

test: install ## make test ARGS=tests/engine
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -rs $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

lint-page: node_modules/.package-lock.json
	node_modules/.bin/eslint --max-warnings 0 service

lock: | $(BIN)/pip ## After a change to pyproject.toml. To take newer versions: make lock ARGS=--upgrade
	$(PIP_INSTALL) uv
	$(COMPILE) $(ARGS) --extra dev --output-file requirements-dev.lock
	$(COMPILE) $(ARGS) --constraint requirements-dev.lock --output-file requirements.lock

speed: ## Beside the peers, in an environment of their own
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --editable ".[peers]"
	.venv-peers/bin/python -m benchmarks.speed $(ARGS)

install: .venv/installed-dev

node_modules/.package-lock.json: package-lock.json
	npm ci --silent --ignore-scripts

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("mlenkf needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/installed: requirements.lock pyproject.toml | $(BIN)/pip
	@echo "Installing mlenkf and its dependencies into .venv"
	@$(PIP_INSTALL) --no-deps --requirement requirements.lock --editable .
	@touch $@

.venv/installed-dev: requirements-dev.lock .venv/installed
	@echo "Installing the development tools into .venv"
	@$(PIP_INSTALL) --no-deps --requirement requirements-dev.lock
	@touch $@
