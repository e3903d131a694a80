# `make demo` and `make test` each set up what they need, in a virtual environment of their own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs pictures benchmark-tools clean

demo: $(VENV)/.demo
	$(BIN)/python examples/hanging_chain.py
	$(BIN)/trsqp-pinn train transport --beta 30 --labels 0 --out build/demo --overwrite

# One BLAS thread for each worker: the tests' matrices are small.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build. The site opens at build/docs/index.html.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env docs build/docs

pictures: $(VENV)/.dev
	cd docs/images && for script in $$(grep -l savefig ../../examples/*.py); do \
		$(abspath $(BIN))/python $$script || exit 1; done

benchmark-tools: $(VENV)/.dev
	$(BIN)/python -m pip install -q --group benchmarks

clean:
	rm -rf $(VENV) build dist

$(VENV)/.pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=25.1"
	touch $@

$(VENV)/.demo: pyproject.toml $(VENV)/.pip
	$(BIN)/python -m pip install -q -e ".[pinn]"
	touch $@

$(VENV)/.docs: $(VENV)/.dev
	$(BIN)/python -m pip install -q --group docs
	touch $@

$(VENV)/.dev: pyproject.toml $(VENV)/.pip
	$(BIN)/python -m pip install -q --group dev -e ".[pinn,pyomo,torch]"
	touch $@
