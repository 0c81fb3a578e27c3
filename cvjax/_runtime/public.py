"""Public names for classes that are defined in private modules."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(module: str) -> Callable[[Class], Class]:
    """Make reprs, tracebacks and pickles name `module`, from which users import the class."""

    def rename(cls: Class) -> Class:
        cls.__module__ = module
        return cls

    return rename
