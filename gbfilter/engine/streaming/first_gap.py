"""Take fed-back observations into a stored belief, when one of them first goes missing."""

from typing import Any

import numpy as np

from gbfilter.engine.loop.carry import known_name
from gbfilter.engine.loop.job import Job
from gbfilter.errors import DataError, quoted
from gbfilter.solvers.base import KnownEntries


def with_fed_back_in_belief(arrays: dict[str, Any], job: Job) -> dict[str, Any]:
    """The arrays for `job`, in whose belief the leaves that were known have no spread."""
    structure, layout, solver = job.model.structure, job.model.layout, job.solver
    if not job.series:
        arrays, size = dict(arrays), layout.size(layout.previous)
        entries = KnownEntries(values=np.zeros(size), old=np.ones(size, bool))
        for leaf in structure.random_carry:
            if (known := arrays.pop(known_name(structure, leaf), None)) is not None:
                span = layout.spans(layout.previous)[leaf.before]
                entries.values[span], entries.old[span] = np.ravel(known), False
        if (enlarged := solver.with_known_entries(arrays, entries)) is not None:
            return enlarged
    raise DataError(
        f"{quoted(site.name for site in structure.fed_back)} is fed back, and is missing for the "
        f"first time, which {type(solver).__name__} cannot take up from this state. Start the "
        "stream again with a row of NaN at its head, so that gaps are allowed for throughout."
    )
