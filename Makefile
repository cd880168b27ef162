PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-all test-newest test-lowest bench gpu-speed lint schema docs examples board claims

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev,cloud,cluster,conventional,explain,grib,onnx,parquet,simulate]"
	touch $@

demo: .venv/installed
	$(BIN)/subgridbench demo

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal $(TEST_FLAGS)

test-all:
	$(MAKE) test TEST_FLAGS=--exhaustive

# `test` runs on the versions in constraints.txt. These two install the package as a user would, at
# each end of what pyproject.toml allows, and run the tests in tests/quick.txt. They need uv.
# UV_TORCH_BACKEND=cpu spares the download of CUDA.
ENVS ?= $(HOME)/.cache/subgridbench-environments
NEWEST_PYTHON ?= 3.14
LOWEST_PYTHON ?= 3.11
EXTRAS ?= cluster explain onnx parquet

test-newest: ENV_PYTHON = $(NEWEST_PYTHON)
test-newest: RESOLUTION = highest
test-lowest: ENV_PYTHON = $(LOWEST_PYTHON)
test-lowest: RESOLUTION = lowest-direct
test-newest test-lowest: export VIRTUAL_ENV = $(ENVS)/$@
test-newest test-lowest:
	uv venv --clear --python $(ENV_PYTHON) "$$VIRTUAL_ENV"
	uv pip install --resolution $(RESOLUTION) -r pyproject.toml $(EXTRAS:%=--extra %)
	uv pip install . hypothesis jsonschema pytest
	OMP_NUM_THREADS=1 "$$VIRTUAL_ENV/bin/python" -m pytest @tests/quick.txt $(TEST_FLAGS)

bench: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest benchmarks -s

SPEED_FLAGS ?= --record

gpu-speed: .venv/installed-dev
	$(BIN)/pytest -m gpu; failed=$$?; \
	  $(BIN)/python scripts/board/device_speeds.py $(SPEED_FLAGS) && exit $$failed

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy datasets/recipes
	for model in baselines/*/model.py; do $(BIN)/mypy $$model || exit 1; done
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/zensical build --strict

# Run the notebooks and the manual's examples again, and put their outputs in its pages.
examples: .venv/installed-dev
	$(BIN)/python -m scripts.manual.tutorial_pages
	$(BIN)/python -m scripts.manual.manual_examples

RUNS ?= runs/baselines

# These two need `subgridbench data prepare climsim-lite`, and resume from what RUNS holds.
board: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.board.shipped_board --out $(RUNS)
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.board.host_physics
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.board.val_scores --out $(RUNS)

claims: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.manual.claims --out $(RUNS)

schema: .venv/installed
	for module in results.result board.entry; do \
	  $(BIN)/python -c "from subgridbench.$$module import schema_text; print(schema_text(), end='')" \
	    > leaderboard/$${module#*.}.schema.json || exit 1; \
	done
	$(BIN)/python -c "from subgridbench.board.outline import outlines_text; print(outlines_text(), end='')" \
	  > leaderboard/tasks.json
