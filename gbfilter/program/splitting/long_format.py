"""What cannot be done with observations that were regrouped, since their rows are not steps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gbfilter.data.labels import Labelled
from gbfilter.errors import ModelError
from gbfilter.program.lowering.path_reads import traced_index_error
from gbfilter.program.model import StateSpaceModel


def extendable(model: StateSpaceModel, method: str) -> StateSpaceModel:
    """The model, if more rows of data make more steps, as `resume` and `forecast` assume."""
    for name, _ in model.structure.recording.regrouped:
        raise ModelError(
            f"Site {name!r} reads its path through an index or a window, so its rows are readings "
            f"and not steps, and `{method}` cannot add steps. Make the path long enough, append "
            "the new readings, with NaN for any to be predicted, and call `run` on them all."
        )
    return model


def check_shared_index(model: StateSpaceModel, by_series: Mapping[int, Any]) -> None:
    """Raise unless all series have the index for which the model was read."""
    for name, regrouped in model.structure.recording.regrouped:
        for values in (by_series[i] for i in regrouped.sources if i in by_series):
            if np.any(np.asarray(values) != np.asarray(values[0])):
                raise traced_index_error(name)


def labelling_steps(model: StateSpaceModel, labelled: Sequence[Labelled]) -> Sequence[Labelled]:
    """The labelled arguments, except those that have a row for each observation."""
    tables = [model.inputs[x.table] for _, x in model.structure.recording.regrouped]
    counts = {int(np.max(table)) + 1 for table in tables}
    return [given for given in labelled if len(given.values) not in counts]
