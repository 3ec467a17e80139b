"""Add the user's own line of code to a refusal."""

import linecache
import os
import re
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any

import jax
import numpyro

from gbfilter.errors import ModelError

_LIBRARIES = (
    *(os.path.dirname(module.__file__ or "") + os.sep for module in (jax, numpyro)),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.join(sysconfig.get_path("stdlib"), "contextlib.py"),
)
_MARK = "\n\nIn the model, at "


_site_lines: ContextVar[dict[str, str | None] | None] = ContextVar("site_lines", default=None)


def note_site(name: str) -> None:
    """Remember the line that makes a site, if a refusal is waiting for it."""
    if (lines := _site_lines.get()) is not None:
        lines[name] = _user_line(traceback.walk_stack(None))


@contextmanager
def showing_the_line(trace_again: Callable[[], Any]) -> Iterator[None]:
    """Add to a `ModelError` the line that raised it, or else that of the first site it names.

    Sites' lines are found by tracing again after the failure, so they cost nothing otherwise.
    """
    try:
        yield
    except ModelError as error:
        if type(error) is ModelError and _MARK not in (message := error.args[0]):
            cause = error.__cause__ or error
            line = _user_line(reversed([*traceback.walk_tb(cause.__traceback__)]))
            if line := line or _line_of_a_site(message, trace_again):
                error.args = (message + _MARK + line,)
        raise


def _line_of_a_site(message: str, trace_again: Callable[[], Any]) -> str | None:
    lines: dict[str, str | None] = {}
    token = _site_lines.set(lines)
    try:
        with suppress(Exception):  # the refusal is what the user must see
            trace_again()
    finally:
        _site_lines.reset(token)
    return next(filter(None, map(lines.get, re.findall(r"(?<!\w)'([^']+)'", message))), None)


def _user_line(frames: Iterable[tuple[FrameType, int]]) -> str | None:
    """The innermost of these frames that is in no library."""
    for frame, number in frames:
        if not (file := frame.f_code.co_filename).startswith(_LIBRARIES):
            source = linecache.getline(file, number).strip()
            return f"{file}, line {number}" + (f":\n\n    {source}" if source else ".")
    return None
