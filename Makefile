PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Two workers fill two cores, so each gets one thread of BLAS.
PYTEST := -m pytest -n 2 --dist worksteal
test test-lowest: export OMP_NUM_THREADS := 1

.PHONY: demo test test-lowest lint docs notebooks benchmark

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/bernjax fit bernjax/datasets/faithful.csv --column eruptions --smooth

test: $(READY)
	$(BIN)/python $(PYTEST)

# The tests, with each dependency of the package and its extras at its declared lowest version.
test-lowest:
	$(PYTHON) -m venv .venv/lowest
	$(PYTHON) tests/lowest.py > .venv/lowest/constraints.txt
	.venv/lowest/bin/python -m pip install --quiet --disable-pip-version-check \
		--constraint .venv/lowest/constraints.txt --editable ".[test]"
	.venv/lowest/bin/python $(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

docs: $(READY)
	$(BIN)/mkdocs build --strict

notebooks: $(READY)
	$(BIN)/python notebooks/run.py

benchmark: $(READY)
	$(BIN)/python -m benchmarks.everyday fits start draws
	$(BIN)/python -m benchmarks.speed
