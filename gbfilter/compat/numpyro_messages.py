"""NumPyro's stack of handlers, and the messages that its `scan` and `cond` send through it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

from numpyro import validation_enabled
from numpyro.contrib.control_flow.cond import cond_wrapper
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import _PYRO_STACK, Messenger, apply_stack

Message = dict[str, Any]
Substitutions = list[tuple[str, Any]]
"""The name and the data of each `condition`, `substitute` and `replay` around a scan or `cond`."""

TRACING = threading.RLock()
"""Held by the thread that is tracing: all threads share NumPyro's stack and its settings."""

# NumPyro sends each site in this trace on to the handlers after a scan or a `cond`.
_NO_SITES = SimpleNamespace(trace={})


class ScanCall(NamedTuple):
    """The arguments of a call of NumPyro's `scan`."""

    step: Callable[..., Any]
    init: Any
    xs: Any
    length: int | None
    reverse: bool
    substitutions: Substitutions


class CondCall(NamedTuple):
    """The arguments of a call of NumPyro's `cond`."""

    pred: Any
    if_true: Callable[..., Any]
    if_false: Callable[..., Any]
    operand: Any
    substitutions: Substitutions


@contextmanager
def without_validation() -> Iterator[None]:
    """A scope in which NumPyro checks no arguments, and no other thread reads a program."""
    with TRACING, validation_enabled(False):
        yield


def handlers_inside(handler: Messenger) -> list[Messenger]:
    """The handlers that are active inside this one, from the outermost to the innermost."""
    return [other for other in _PYRO_STACK[_PYRO_STACK.index(handler) :] if other is not handler]


def send(msg: Message) -> Message:
    """Pass a message through the active handlers, as `numpyro.sample` does."""
    return apply_stack(msg)


def after_control_flow(msg: Message) -> Message:
    """A site's message as NumPyro sends it after a scan or `cond`: `condition` now ignores it."""
    return {**msg, "stop": False, "_control_flow_done": True}


def is_scan(msg: Message) -> bool:
    """Whether a message of type `control_flow` comes from `scan`."""
    return msg["fn"] is scan_wrapper


def is_cond(msg: Message) -> bool:
    """Whether a message of type `control_flow` comes from `cond`."""
    return msg["fn"] is cond_wrapper


def scan_call(msg: Message) -> ScanCall:
    """The arguments in a message from `scan`."""
    return ScanCall._make([*msg["args"], msg["kwargs"]["substitute_stack"]])


def cond_call(msg: Message) -> CondCall:
    """The arguments in a message from `cond`."""
    return CondCall._make([*msg["args"], msg["kwargs"]["substitute_stack"]])


def scan_answer(length: int, last: Any, outputs: Any) -> Any:
    """The message value that makes `scan` return `(last, outputs)` and send no sites."""
    return (length, None, last), (_NO_SITES, outputs)


def cond_answer(result: Any) -> Any:
    """The message value that makes `cond` return `result` and send no sites."""
    return result, _NO_SITES
