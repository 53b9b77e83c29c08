PYTHON ?= python3
BIN := .venv/bin
BASE := .venv/.base
READY := .venv/.ready
INSTALL := -m pip install --quiet --disable-pip-version-check
# Two workers fill two cores, so each gets one thread of BLAS.
PYTEST := -m pytest -n 2 --dist worksteal
test test-slow test-lowest test-newest: export OMP_NUM_THREADS := 1

.PHONY: demo test test-slow test-lowest test-newest lint docs notebooks benchmark

# The demo does not wait for the many packages that only tests, lint and docs need.
$(BASE): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --editable ".[plot]"
	touch $@

$(READY): $(BASE)
	$(BIN)/python $(INSTALL) --editable ".[dev]"
	touch $@

demo: $(BASE)
	$(BIN)/bernjax fit bernjax/datasets/faithful.csv --column eruptions --smooth

test: $(READY)
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(READY)
	$(BIN)/python $(PYTEST) -m slow

# The tests, with each dependency of the package and its extras at its declared lowest version.
test-lowest:
	$(PYTHON) -m venv .venv/lowest
	$(PYTHON) tests/lowest.py > .venv/lowest/constraints.txt
	.venv/lowest/bin/python $(INSTALL) --constraint .venv/lowest/constraints.txt --editable ".[test]"
	.venv/lowest/bin/python $(PYTEST) -m "not slow"

# The tests and the first calls' times, with the newest JAX, which needs the newest Python.
test-newest:
	$(or $(NEWEST),$(shell $(PYTHON) tests/newest.py)) -m venv --clear .venv/newest
	.venv/newest/bin/python $(INSTALL) --editable ".[test]"
	.venv/newest/bin/python $(PYTEST) -m "not slow"
	.venv/newest/bin/python -m benchmarks.everyday start compiling

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

docs: $(READY)
	$(BIN)/mkdocs build --strict

notebooks: $(READY)
	$(BIN)/python notebooks/run.py

benchmark: $(READY)
	$(BIN)/python -m benchmarks.everyday fits start compiling draws
	$(BIN)/python -m benchmarks.speed
