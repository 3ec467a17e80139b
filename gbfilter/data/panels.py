"""The labels of many series that are run together."""

import jax
import pandas as pd

from gbfilter.data.arguments import Arguments
from gbfilter.data.labels import Labelled, check_order, is_time
from gbfilter.errors import warn


def series_labels(arguments: Arguments) -> tuple[pd.Index | None, list[Labelled]]:
    """The labels of the series, and the labelled arguments as the first series has them."""
    positional = set(map(id, jax.tree.leaves(arguments.args)))
    own = [given for given in arguments.labelled if id(given.values) in positional]
    timed = []
    for given in own:
        if given.columns is not None:
            check_order(given.name, given.columns)
            timed.append(Labelled(given.name, given.columns, given.values[0]))
        elif is_time(given.index) and given.values.ndim > 1:
            warn(
                f"The rows of {given.name} have times, and each was run as a series. If the series "
                "are its columns, pass its transpose, `.T`; if not, pass `.to_numpy()`."
            )
        if not given.index.equals(own[0].index):
            warn(
                f"The series of {own[0].name} and {given.name} have different labels. They were "
                "paired by position; if that is wrong, align them first with `reindex`."
            )
    shared = [given for given in arguments.labelled if id(given.values) not in positional]
    return own[0].index if own else None, timed + shared
