"""Say which sites with a flat prior the data leaves undetermined."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gbfilter.engine.loop.job import Job
from gbfilter.errors import quoted


def undetermined(job: Job, end: Mapping[str, Any] | None) -> str | None:
    """A warning, from the arrays that a run ends in. A stream may take its time to find out."""
    if end is None or "belief.basis" not in end or job.start is not None or job.model.length == 1:
        return None
    basis = np.abs(end["belief.basis"]) > 0
    basis = basis.reshape(-1, *basis.shape[-2:]).any(0)  # in any of several series
    if not basis.any():
        return None
    structure = job.series.structure if job.series else job.model.structure
    owners = [s.name for s in structure.free if s.flat for _ in range(s.distribution.noise_size)]
    names = dict.fromkeys(name for name, row in zip(owners, basis, strict=True) if row.any())
    count = basis.any(0).sum()
    return (
        f"The data does not determine {count} direction{'s' * int(count > 1)} of {quoted(names)}, "
        "whose prior is flat. Whatever depends on that has an infinite std and an arbitrary mean, "
        "and the likelihood integrates over the other directions only. Add data, remove what is "
        "redundant, or give a proper prior."
    )
