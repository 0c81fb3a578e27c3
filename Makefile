PYTHON ?= python3
# The newest Python for which every dependency has a wheel.
NEWEST ?= 3.14
# Unless CMDSTAN names a folder of CmdStan, micromamba fetches one from conda-forge.
# With neither, the tests that compile a Stan program are skipped.
FETCHED_CMDSTAN = $(if $(CMDSTAN),,$(if $(shell command -v micromamba),.venv-cmdstan/ready))
PYTEST = -m pytest -q -n 2 --dist worksteal

.PHONY: demo lint test test-slow test-newest test-oldest test-gpu docs notebooks

demo: .venv-demo/ready
	.venv-demo/bin/python examples/hospitals.py

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/lint-imports
	.venv-test/bin/pyright --pythonpath .venv-test/bin/python

test: lint
	.venv-test/bin/mkdocs build --strict
	.venv-test/bin/python $(PYTEST) -m "not slow"

test-slow: .venv-slow/ready $(FETCHED_CMDSTAN)
	$(if $(FETCHED_CMDSTAN),CMDSTAN="$(CURDIR)/.venv-cmdstan/bin/cmdstan") .venv-slow/bin/python $(PYTEST) -m slow

test-newest: .venv-newest/ready
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	.venv-newest/bin/python $(PYTEST) -m "not slow"

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python $(PYTEST) -m "not slow"

# It installs nothing, since the machine may have no network. PYTHON must have cvjax's dependencies.
test-gpu:
	$(PYTHON) -m tests.gpu

docs: .venv-docs/ready
	.venv-docs/bin/mkdocs build --strict

notebooks: .venv-notebooks/ready
	PATH="$(CURDIR)/.venv-notebooks/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

# If that Python is not installed, micromamba fetches it from conda-forge.
.venv-newest/ready:
	python$(NEWEST) -m venv .venv-newest 2> /dev/null || { \
		micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-python" --channel conda-forge python=$(NEWEST) \
		&& .venv-python/bin/python -m venv .venv-newest; }
	touch $@

# 2.38 is the last version whose `log_prob` mixes up its rows. Only CmdStan is told of the
# environment's compiler, since PyTensor would pick it up from the path.
.venv-cmdstan/ready:
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-cmdstan" --channel conda-forge cmdstan=2.38
	micromamba run --prefix "$(CURDIR)/.venv-cmdstan" sh -c 'echo "CXX=$$(command -v "$$CXX")"' \
		>> .venv-cmdstan/bin/cmdstan/make/local
	touch $@

# The lowest version that pyproject.toml allows, of every package that it gives a floor.
.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-oldest/floors.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/floors.txt --editable ".[test]"
	touch $@

# One environment for each extra in pyproject.toml.
.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
