"""The system matrices of a linear-Gaussian program, and its likelihood from those alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.engine.loop import plates
from gbfilter.engine.loop.job import Job
from gbfilter.graph.flat import trace
from gbfilter.numerics import matrix_filter
from gbfilter.numerics.innovation import MANY_SENSORS, noise_root
from gbfilter.numerics.matrix_filter import Start, System
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Affine, Stage
from gbfilter.solvers.time_loop import step_inputs

# The gradient stores each step's covariance. This many numbers take some 400 MB.
_MOST_ENTRIES = 20_000_000

CPU_OPTIONS = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter,while-loop-invariant-code-motion"),
)
"""The arrays are small, so these passes would cost more time to compile than they save."""


def suits(job: Job) -> bool:
    """Whether the job is a plain Kalman filter of a size that the filter over matrices takes."""
    structure = job.series.structure if job.series else job.model.structure
    sensors, layout = structure.observation_size, job.model.layout
    size = layout.size(layout.carried) + job.model.structure.observation_size
    entries = job.model.length * size**2 / (job.series.count if job.series else 1)
    plain = job.ignores_values and job.divergence.ordinary and layout.size(layout.carried) > 0
    return plain and 0 < sensors <= MANY_SENSORS and entries <= _MOST_ENTRIES


def log_likelihood(job: Job) -> Array:
    """The job's log likelihood; or NaN, where only the square-root filter can compute it."""

    def of_series(job: Job) -> Array:
        model = job.model
        steps = jnp.asarray(model.length if job.steps is None else job.steps)
        system, factors = _system(model, steps)
        total = matrix_filter.log_likelihood(system, _start(model.origin()), steps)
        if not model.structure.offsets:
            return total
        return total + jnp.sum(jnp.where(jnp.arange(model.length) < steps, factors, 0.0))

    return plates.summed(of_series, job) + job.model.log_constant()


def count_observed(model: StateSpaceModel, steps: Array) -> Array:
    """The number of entries that the first `steps` steps observe."""
    inputs = step_inputs(model, steps)
    observed = jax.vmap(lambda *own: model.stage(*own).observed)(*inputs)
    return jnp.sum(observed & (jnp.arange(model.length) < steps)[:, None])


def _start(origin: Stage) -> Start:
    draws, (offset, matrix) = origin.layout.draws, origin.transition_map()
    flat = np.repeat([s.flat for s in draws], [s.distribution.noise_size for s in draws])
    size = origin.carried_size
    return Start(offset[:size], matrix[:size], flat.astype(bool))


def _system(model: StateSpaceModel, steps: Array) -> tuple[System, Array]:
    """The matrices and the log factors of all steps. A constant matrix is computed once."""
    inputs = step_inputs(model, steps)
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    graph, constants, (system, factor) = trace(lambda *x: _of_step(model.stage(*x)), *first)
    count = len(graph.inputs) - len(constants)
    closure = dict(zip(graph.inputs[count:], constants, strict=True))
    moving = graph.descendants(graph.inputs[:count])
    axes = System._make([*(0 if var in moving else None for var in system[:2]), 0, 0])

    def at_step(*leaves: Array) -> tuple[System, Array]:
        given = closure | dict(zip(graph.inputs, leaves, strict=False))
        *matrices, log_factor = graph.evaluate(given, [*system, factor])
        return System(*matrices), log_factor

    return jax.vmap(at_step, out_axes=(axes, 0))(*jax.tree.leaves(inputs))


def _of_step(stage: Stage) -> tuple[System, Array]:
    size = stage.carried_size

    def moved(inputs: Array) -> Array:
        state = stage.joint_transition(inputs)
        return jnp.concatenate([stage.observation_mean(state), state[:size]])

    offset, matrix = Affine.of(moved, size + stage.noise_size)
    root = noise_root(stage.observation_noise())
    if stage.noise_size:
        root = jnp.hstack([matrix[:, size:], jnp.pad(root, ((0, size), (0, 0)))])
    offset -= jnp.pad(jnp.where(stage.observed, stage.data, 0.0), (0, size))
    return System(matrix[:, :size], root @ root.T, offset, stage.observed), stage.log_offset()
