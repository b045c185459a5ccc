PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: setup run demo test requirements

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

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile

# Pins the versions in requirements.txt again, for every supported Python. Needs uv.
requirements:
	uv pip compile pyproject.toml --universal --python-version 3.11 --no-annotate --output-file requirements.txt --custom-compile-command 'make requirements'
