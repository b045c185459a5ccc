PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

.PHONY: setup run demo lint quick test checks tests docs requirements

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint requirements.txt --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --constraint requirements.txt --editable '.[dev]'
	touch $@

run: setup
	$(BIN)/python train.py --config configs/emoji.py

demo: run
	$(BIN)/rdcmh index --workdir runs/emoji --out runs/emoji/index --overwrite
	$(BIN)/rdcmh serve runs/emoji/index

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

quick: lint
	$(PYTEST) -m 'not slow'

# Side by side, since the checks keep only one core busy.
test: lint
	$(MAKE) --jobs 2 checks tests

checks: $(VENV)/.installed-dev
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict

tests: $(VENV)/.installed-dev
	$(PYTEST)

docs: $(VENV)/.installed-dev
	$(BIN)/python docs/generate_settings.py > docs/settings.md
	$(BIN)/mkdocs build --strict

# Pins the versions in requirements.txt again, for every supported Python. Needs uv.
requirements:
	uv pip compile pyproject.toml --universal --python-version 3.11 --no-annotate --output-file requirements.txt --custom-compile-command 'make requirements'
