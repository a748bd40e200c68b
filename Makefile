# The targets build their own environment. `make test TORCH=torch VENV=.venv-latest` tries the newest PyTorch.
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile

# Modules are compiled as they are first imported, which is quicker than compiling all at installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmark

demo: $(VENV)/package
	$(BIN)/hoerg study --n 2-10 --samples 10000 --seed 0 --out demo-study

test: $(VENV)/tools
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup $(ARGS)

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/tools
	@$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "$(TORCH)" --editable .
	touch $@

$(VENV)/tools: $(VENV)/package
	$(INSTALL) --editable ".[dev,cluster]"
	touch $@
