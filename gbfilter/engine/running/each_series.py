"""Make one call for each of many series, on all cores, so that a bad series costs only itself."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from gbfilter.data.long_tables import Panel
from gbfilter.errors import DataError, collected_warnings
from gbfilter.runtime.parallel import in_threads
from gbfilter.runtime.progress import counted
from gbfilter.runtime.random_keys import as_keys

Task = Callable[..., Any]
"""Takes a series' label and its random key, and then its own arguments."""

_NAMED = 5


class _UnusableError(DataError):
    """A series is empty or infinite, which says nothing about the other series."""


class Outcome(NamedTuple):
    """What became of each series, by label."""

    labels: pd.Index
    results: dict[Hashable, Any]
    errors: dict[Hashable, Exception]
    warnings: dict[Hashable, list[str]]

    def common_error(self) -> Exception:
        """For a call in which every series failed: the first error that may concern them all."""
        label, error = min(self.errors.items(), key=lambda x: isinstance(x[1], _UnusableError))
        error.add_note(f"Every series failed. This is the error of {label!r}.")
        return error

    def message(self) -> str:
        """One warning for the whole call, or nothing if all went well."""
        parts = []
        for found, what, where in (
            ({label: [str(x)] for label, x in self.errors.items()}, "failed", "failures"),
            (self.warnings, "drew a warning", "warnings"),
        ):
            if labels := [*found]:
                names = ", ".join(map(repr, labels[:_NAMED])) + ", ..." * (len(labels) > _NAMED)
                parts.append(
                    f"{len(labels):,} of {len(self.labels):,} series {what}: {names}. `.{where}` "
                    f"has each reason. For {labels[0]!r}: {found[labels[0]][0]}"
                )
        return "\n".join(parts)


def for_each_series(
    task: Task, key_data: np.ndarray, panel: Panel, progress_bar: bool | None, threads: bool = True
) -> Outcome:
    """Run a task on each series. Its key depends on its label, and not on the other series."""
    labels = panel.labels.tolist()

    def attempt(index: int) -> tuple[Any, list[str]]:
        with collected_warnings() as messages:
            try:
                args, kwargs = panel.call(index)
                _check_observations(args[0])
                key = as_keys(np.frombuffer(digest(labels[index], key_data.tobytes()), np.uint32))
                return task(labels[index], key, *args, **kwargs), messages
            except Exception as error:  # the user's own program may raise anything
                return error, []

    def attempts() -> Any:
        # The first goes alone, so that the code which they share is compiled only once.
        yield from map(attempt, range(len(labels))[:1])
        yield from (in_threads if threads else map)(attempt, range(1, len(labels)))

    outcome = Outcome(panel.labels, {}, {}, {})
    done = counted(attempts(), len(labels), progress_bar, "series")
    for label, (found, messages) in zip(labels, done, strict=True):
        if not isinstance(found, Exception):
            outcome.results[label] = found
        else:  # a traceback holds every array of its call
            outcome.errors[label] = found.with_traceback(None) if outcome.errors else found
        if messages:
            outcome.warnings[label] = messages
    return outcome


def digest(label: Hashable, salt: bytes = b"") -> bytes:
    """Eight bytes that are the same for a label in every process."""
    return hashlib.blake2b(salt + str(label).encode(), digest_size=8).digest()


def _check_observations(y: Any) -> None:
    """Refuse the two usual faults at once. Finding them in the model would compile more code."""
    values = (
        np.asarray(y) if isinstance(y, pd.Series | pd.DataFrame | np.ndarray | jax.Array) else None
    )
    if values is not None and values.dtype.kind == "f":
        if np.isnan(values).all():
            raise _UnusableError("It has no observation: every value is missing.")
        if np.isinf(values).any():
            raise _UnusableError("It has an infinite value. Write NaN for one that is missing.")
