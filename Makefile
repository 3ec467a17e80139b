# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
PEERS = $(VENV)-peers
PYTEST = $(VENV)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-optimised test-slow notebooks docs pictures lint bench

demo: $(VENV)/.examples
	$(VENV)/bin/python examples/quickstart.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

# The other tests lower XLA's optimisation, to compile faster. These run as a user's code does.
test-optimised: $(VENV)/.test
	XLA_FLAGS= $(PYTEST) -m "not slow" tests/test_composition.py tests/parameters/test_search.py \
	  tests/solvers/gaussian/test_kalman.py

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

notebooks: $(VENV)/.notebooks
	for notebook in examples/notebooks/*.ipynb; do \
	  PATH="$(abspath $(VENV))/bin:$$PATH" jupyter-execute --timeout 120 $$notebook || exit; \
	done

docs: $(VENV)/.docs
	$(VENV)/bin/mkdocs build

pictures: $(VENV)/.notebooks
	PATH="$(abspath $(VENV))/bin:$$PATH" python docs/tools/pictures.py

bench: $(VENV)/.bench $(PEERS)/.installed
	PEER_PYTHON=$(PEERS)/bin/python $(VENV)/bin/python examples/benchmarks/peers.py $(JOBS)
	$(if $(JOBS),,$(VENV)/bin/python examples/benchmarks/scaling.py)
	$(if $(JOBS),,for job in 0.3 0.1 poisson; do \
	  $(VENV)/bin/python examples/benchmarks/marginal_nuts.py $$job || exit; done)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# These peers need NumPy 1 or pandas 2.
$(PEERS)/.installed:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet "particles>=0.4" "dapper>=1.7" "statsforecast>=2" "pypomp>=1.1"
	touch $@

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
