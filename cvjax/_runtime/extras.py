"""Optional dependencies, imported only when they are needed."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}. In a clone of cvjax, run "
            f'`pip install ".[{extra}]"`.'
        ) from error
