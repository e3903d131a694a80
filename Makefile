# `make demo` and `make test` each set up what they need, in a virtual environment of their own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
EXTRAS = casadi,openmdao,pinn,pyomo,torch
# One BLAS thread for each worker: the tests' matrices are small.
PYTEST = OMP_NUM_THREADS=1 $(<D)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# The interpreters of `test-oldest` and `test-newest`, and their tests. TESTS=tests runs them all.
OLDEST ?= python3.11
NEWEST ?= $(shell for minor in $$(seq 30 -1 11); do \
	python3.$$minor -V >/dev/null 2>&1 && echo python3.$$minor && break; done)
TESTS ?= @tests/versions.txt

.PHONY: demo test test-newest test-oldest lint docs pictures benchmark-tools clean

demo: $(VENV)/.demo
	$(BIN)/python examples/hanging_chain.py
	$(BIN)/trsqp-pinn train transport --beta 30 --labels 0 --out build/demo --overwrite

test: $(VENV)/.dev
	$(PYTEST)

test-newest test-oldest: test-%: $(VENV)-%/.test
	$(PYTEST) $(TESTS)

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
	rm -rf $(VENV) $(VENV)-newest $(VENV)-oldest build dist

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
	$(BIN)/python -m pip install -q --group dev -e ".[$(EXTRAS)]"
	touch $@

# uv finds the floors, and unpacks PyTorch's gigabytes much faster than pip.
$(BIN)/uv: $(VENV)/.pip
	$(BIN)/python -m pip install -q uv
	touch $@

$(VENV)-newest/.test: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv -q --clear --python $(NEWEST) $(@D)
	$(BIN)/uv pip install -q --python $(@D) --group test -e ".[$(EXTRAS)]"
	touch $@

$(VENV)-oldest/.test: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv -q --clear --python $(OLDEST) $(@D)
	$(BIN)/uv pip compile -q --python $(@D) --resolution lowest-direct --no-deps --all-extras \
		pyproject.toml -o $(@D)/floors.txt
	$(BIN)/uv pip install -q --python $(@D) --group test -e ".[$(EXTRAS)]" -c $(@D)/floors.txt
	touch $@
