PYTHON ?= python3

.PHONY: demo test test-slow docs notebooks

demo: .venv-blackjax/ready
	.venv-blackjax/bin/python examples/recapture.py

test: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/pyright --pythonpath .venv-test/bin/python
	.venv-test/bin/mkdocs build --strict
	.venv-test/bin/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv-test/ready
	.venv-test/bin/pytest -q -n 2 --dist worksteal -m slow

docs: .venv-docs/ready
	.venv-docs/bin/mkdocs build --strict

notebooks: .venv-notebooks/ready
	PATH="$(CURDIR)/.venv-notebooks/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

# One environment for each extra in pyproject.toml.
.PRECIOUS: .venv-%/ready
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
