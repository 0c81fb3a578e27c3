PYTHON ?= python3

.PHONY: demo test

demo: .venv-blackjax/ready
	.venv-blackjax/bin/python examples/recapture.py

test: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/pyright --pythonpath .venv-test/bin/python
	.venv-test/bin/pytest -q -n 2

# One environment for each extra in pyproject.toml.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
