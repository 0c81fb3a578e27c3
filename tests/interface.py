"""Lists the names and signatures that the manual documents. As a script, it rewrites their record.

usage: python -m tests.interface
"""

import dataclasses
import functools
import inspect
import re

import cvjax
from tests import ROOT

RECORD = ROOT / "tests/interface.txt"
DOCUMENTED = re.findall(r"^::: cvjax\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)


def text():
    lines = (line for name in sorted(DOCUMENTED) for line in describe(name, getattr(cvjax, name)))
    return "".join(f"{line}\n" for line in lines)


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif not inspect.isclass(thing):
        yield f"def {name}{signature(thing)}"
    elif issubclass(thing, Warning):
        yield f"class {name}, a {thing.__base__.__name__}"
    else:
        constructor = thing.__new__ if issubclass(thing, tuple) else thing.__init__
        yield f"class {name}{signature(constructor)}"
        yield from (f"    {line}" for line in members(thing))


def members(cls):
    fields = [x.name for x in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    yield from (
        name for name in [*fields, *getattr(cls, "_fields", ())] if not name.startswith("_")
    )
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("cvjax")]
    for name, member in sorted({k: v for base in ours for k, v in vars(base).items()}.items()):
        if name.startswith("_") and name != "__call__":
            continue
        if isinstance(member, property | functools.cached_property):
            yield name
        elif inspect.isroutine(member) and name not in fields:
            yield f"def {name}{signature(getattr(cls, name))}"


def signature(function):
    """Without annotations, whose text depends on the version of Python."""
    parameters = [
        x.replace(annotation=x.empty, default=Shown(x.default))
        if x.default is not x.empty
        else x.replace(annotation=x.empty)
        for x in inspect.signature(function).parameters.values()
        if x.name != "self" and not x.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


@dataclasses.dataclass(repr=False)
class Shown:
    """A default. The text of other objects may change with a library, or from run to run."""

    value: object

    def __repr__(self):
        if dataclasses.is_dataclass(self.value):
            return f"{type(self.value).__name__}()"
        plain = type(self.value) in (bool, int, float, str, tuple, type(None))
        return repr(self.value) if plain else "..."


if __name__ == "__main__":
    RECORD.write_text(text())
