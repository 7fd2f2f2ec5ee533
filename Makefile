# Every target sets up what it needs, in .venv. PYTHON chooses the interpreter for a new one.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow tempo2 lint docs clean

demo: .venv/.demo
	$(BIN)/franken demo

# One test process a core, so each gets one BLAS thread.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

# The tests compare with it, and skip without it. It needs micromamba, mamba or conda.
tempo2: .venv/tempo2/.done

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

clean:
	rm -rf .venv build dist site *.egg-info

.venv/.demo: setup.cfg scripts/setup.sh
	PYTHON="$(PYTHON)" bash scripts/setup.sh pint
	touch $@

.venv/.dev: setup.cfg scripts/setup.sh
	PYTHON="$(PYTHON)" bash scripts/setup.sh pint,mpi,dev
	touch $@ .venv/.demo

.venv/tempo2/.done: scripts/tempo2.sh | .venv/.dev
	bash scripts/tempo2.sh .venv/tempo2
	touch $@
