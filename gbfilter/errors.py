"""What the library raises and warns with."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class ModelError(ValueError):
    """The program cannot be read, or the chosen method cannot work on it.

    Examples:
        >>> import jax, gbfilter as gb
        >>> try:
        ...     gb.Filter(gb.models.growth, solver=gb.Kalman()).run(jax.random.key(0), [1.0])
        ... except gb.ModelError:
        ...     print("The Kalman filter needs a linear model.")
        The Kalman filter needs a linear model.
    """


class DataError(ValueError):
    """The arguments given to the program cannot be used.

    Examples:
        >>> import jax, gbfilter as gb
        >>> try:
        ...     gb.Filter(gb.models.local_level).run(jax.random.key(0), [1.0, float("inf")])
        ... except gb.DataError:
        ...     print("Write NaN for a missing value.")
        Write NaN for a missing value.
    """


class FilterWarning(UserWarning):
    """A result was computed, and there is a reason to doubt it.

    Examples:
        >>> import warnings, gbfilter as gb
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", gb.FilterWarning)  # stop at any doubtful result
    """


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that takes this thread's warnings, which are then not issued."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `FilterWarning` that points at the caller's own line."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FilterWarning, stacklevel=level)


def quoted(names: Iterable[str]) -> str:
    """Names as they appear in a message: 'a', 'b'."""
    return ", ".join(repr(name) for name in names)


def suggest(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `name`, or else all of them."""
    choices = list(choices)
    if nearest := difflib.get_close_matches(str(name), choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {quoted(choices)}." if choices else "There is none to choose from."


def require_count(owner: str, name: str, value: object, least: int = 1) -> int:
    """`value`, if it is a large enough integer."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"{owner}'s `{name}` must be an integer of at least {least}; got {value!r}."
        )
    return int(value)
