"""Use one job for other values of its inputs, though its solver was fitted to the first ones."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gbfilter.engine.loop.job import Job
from gbfilter.runtime.precision import working_precision
from gbfilter.solvers.base import Solver


def solver_for_any(job: Job, positions: Collection[int]) -> Solver:
    """The job's solver, prepared so that it is valid for any values of these model inputs."""
    with working_precision():
        inputs = list(job.model.inputs)
        for position in positions:
            like = jax.typeof(inputs[position])
            inputs[position] = jax.ShapeDtypeStruct(
                like.shape, like.dtype, weak_type=like.weak_type
            )
        return job.solver.precompute(replace(job.model, inputs=tuple(inputs)))


def relied_on(job: Job, positions: Collection[int]) -> set[int]:
    """Those of some inputs that must keep their values for the job's solver to hold."""
    if alike(solver_for_any(job, positions), job.solver):
        return set()
    free: set[int] = set()
    for position in positions:
        if alike(solver_for_any(job, free | {position}), job.solver):
            free.add(position)
    return set(positions) - free


def alike(one: Any, other: Any) -> bool:
    """Whether two pytrees have the same structure and equal leaves."""
    if one is other:
        return True
    ours: Any = jax.tree.flatten(one)
    theirs: Any = jax.tree.flatten(other)
    return bool(ours[1] == theirs[1]) and all(map(np.array_equal, ours[0], theirs[0]))
