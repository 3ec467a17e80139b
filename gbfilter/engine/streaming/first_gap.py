"""Take fed-back observations into a stored belief, when one of them first goes missing."""

from typing import Any

import numpy as np

from gbfilter.engine.loop.carry import known_name
from gbfilter.engine.loop.job import Job
from gbfilter.errors import DataError, quoted
from gbfilter.solvers.ensemble.members import MemberSolver
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.particle.filter import ParticleFilter


def with_fed_back_in_belief(arrays: dict[str, Any], job: Job) -> dict[str, Any]:
    """The arrays for `job`, in whose belief the leaves that were known have no spread."""
    structure, layout, solver, arrays = (
        job.model.structure,
        job.model.layout,
        job.solver,
        dict(arrays),
    )
    empty = not any(name.startswith("belief") for name in arrays)
    values, old = (
        np.zeros(layout.size(layout.previous)),
        np.ones(layout.size(layout.previous), bool),
    )
    for leaf in [] if job.series else structure.random_carry:
        if (known := arrays.pop(known_name(structure, leaf), None)) is not None:
            span = layout.spans(layout.previous)[leaf.before]
            values[span], old[span] = np.ravel(known), False

    def filled(name: str, *leading: int) -> np.ndarray:
        whole = np.tile(values, (*leading, 1))
        whole[..., old] = arrays.get(name, 0.0)
        return whole

    def holds(name: str, *leading: int) -> bool:
        shape = () if empty else (*leading, old.sum())
        return not job.series and np.shape(arrays.get(name, 0.0)) == shape

    count = getattr(solver, "num_particles", 0)
    if (
        isinstance(solver, GaussianSolver)
        and holds("belief.mean")
        and (empty or "belief.root" in arrays)
    ):
        root = np.zeros((len(old), len(old)))
        root[np.ix_(old, old)] = arrays.get("belief.root", 0.0)
        return arrays | {"belief.mean": filled("belief.mean"), "belief.root": root}
    if isinstance(solver, MemberSolver) and holds("belief", count):
        return arrays | {"belief": filled("belief", count)}
    if type(solver) is ParticleFilter and holds("belief.states", count):
        equal = {"belief.log_weights": np.full(count, -np.log(count))}
        return equal | arrays | {"belief.states": filled("belief.states", count)}
    raise DataError(
        f"{quoted(site.name for site in structure.fed_back)} is fed back, and is missing for the "
        f"first time, which {type(solver).__name__} cannot take up from this state. Start the "
        "stream again with a row of NaN at its head, so that gaps are allowed for throughout."
    )
