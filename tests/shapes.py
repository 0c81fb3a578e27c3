"""What jaxtyping's import hook checks while the tests run: beartype, on the array annotations.

Other annotations are left to pyright, so that a test of bad input meets cvjax's own message. A
NumPy array may stand for a JAX one, as it does in JAX itself.
"""

import functools
import operator
import threading
import types
import typing
from typing import Any

import beartype
import jaxtyping
from jaxtyping import AbstractArray

_lock, _jaxtyped = threading.Lock(), jaxtyping.jaxtyped


def shapes_only(hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(hint, type) and origin is None and issubclass(hint, AbstractArray):
        return hint.dtype[Any, hint.dim_str]
    if origin is tuple:
        return tuple[tuple(part if part is ... else shapes_only(part) for part in parts)]
    if origin in (typing.Union, types.UnionType):
        kept = [part if part is types.NoneType else shapes_only(part) for part in parts]
        return Any if Any in kept else functools.reduce(operator.or_, kept)
    return Any


def check(function):
    hints = function.__annotations__
    function.__annotations__ = {name: shapes_only(hint) for name, hint in hints.items()}

    @functools.cache
    def checked():
        # beartype swaps the process's warning filters as it works, so two threads at once would
        # lose every later warning.
        with _lock:
            return beartype.beartype(function)

    # A nested function is decorated each time it is defined, so wait until it is checked.
    return lambda *args, **kwargs: checked()(*args, **kwargs)


def jaxtyped(thing=None, **options):
    """`jaxtyping.jaxtyped`, but only where there is a shape to check.

    The hook decorates a nested function each time it is defined, which takes longer than most run.
    """
    if thing is None:
        return functools.partial(jaxtyped, **options)
    if isinstance(thing, types.FunctionType):
        unchecked = "<locals>" in thing.__qualname__ and jaxtyping.config.jaxtyping_disable
        if unchecked or not any(map(has_shape, thing.__annotations__.values())):
            return thing
    return _jaxtyped(thing, **options)


def has_shape(hint):
    is_array = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return is_array or any(map(has_shape, typing.get_args(hint)))


jaxtyping.jaxtyped = jaxtyped
