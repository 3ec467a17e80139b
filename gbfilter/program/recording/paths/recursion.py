"""The form that every distribution over a whole path is brought to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jax import Array


class Path(NamedTuple):
    """For each row, `value ~ move(carry, row)` and then `carry = advance(carry, row, value)`."""

    start: Any
    """The first carry. A distribution in it stands for a draw."""
    move: Callable[[Any, Any], Any]
    rows: Any
    axis: int
    advance: Callable[[Any, Any, Array], Any] = lambda carry, row, value: value
    log_normaliser: Array | None = None
    """The log of the density's integral, unless that is known to be 1."""


class NoRecursionError(Exception):
    """Its argument says why a distribution cannot be drawn one step at a time."""


@dataclass(frozen=True)
class PathChoices:
    """Which sites to record as loops."""

    static: frozenset[str] = frozenset()
    """The paths that stay one site."""
    derive: bool = False
    """Whether to look for a recursion in transformed distributions and in users' own classes."""
    obstacles: dict[str, str] = field(default_factory=dict)
    """Filled while recording: for each site in which none was found, the reason."""
