PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RECON := $(BIN)/lightning-recon
WEIGHTS ?= checkpoints
DATA_FLAG = $(if $(DATA),--data.root="$(DATA)")

# After a plain `pip install .`, pip leaves our compiled kernels behind, in a folder that hides an editable install.
REMOVE_OLD_KERNELS = rm -rf $(VENV)/lib/python*/site-packages/lightning_recon

.PHONY: demo test lint bench predict

demo: $(VENV)/.installed
	$(RECON) demo --overwrite $(ARGS)

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.cone)

train-%: configs/train/%.yaml $(VENV)/.installed
	$(RECON) fit --config $< $(DATA_FLAG) $(ARGS)

predict: $(VENV)/.installed
	$(RECON) predict --config configs/predict/pnp-admm.yaml --model.weights="$(WEIGHTS)" $(DATA_FLAG) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	$(REMOVE_OLD_KERNELS)
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	$(REMOVE_OLD_KERNELS)
	touch $@ $(VENV)/.installed
