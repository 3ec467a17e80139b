"""A Gaussian path that is known only by its `log_prob`, as a Markov chain.

If the log density is `c + h·x − x·Qx / 2` and `Q` is banded, integrating out the steps from the
last to the first gives each step's distribution given the few before it. `sample` is never called.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import cho_solve

from gbfilter.compat.jax_state import outside_transformations
from gbfilter.graph.flat import Graph, trace
from gbfilter.graph.quadratic_forms import NotQuadraticError, bandwidth
from gbfilter.program.densities.families import is_real
from gbfilter.program.recording.paths.recursion import NoRecursionError, Path

_LONGEST_MEMORY = 400
# A band over more than half of the path is taken for no band, unless it is as narrow as this.
_SHORT_MEMORY = 2


def gaussian_chain(base: Any, shape: tuple[int, ...], axis: int | None = None) -> Path:
    """The chain along `axis`, or else along the event's longest axis."""
    if base.support is not None and not is_real(base.support):
        raise NoRecursionError("its support is not all real arrays")
    if axis is None:
        axis = max(range(len(shape) - base.event_dim, len(shape)), key=lambda own: shape[own])
    length, one = shape[axis], shape[:axis] + shape[axis + 1 :]
    size = math.prod(one)

    def log_density(rows: Array) -> Array:
        return jnp.sum(base.log_prob(jnp.moveaxis(rows.reshape(length, *one), 0, axis)))

    origin = jnp.zeros((length, size))
    memory = max(_markov_order(log_density, origin), 1)
    constant, slope = jax.value_and_grad(log_density)(origin)
    rows, log_integrals = _eliminate(_bands(log_density, origin, memory), slope)

    def move(past: Array, row: tuple[Array, Array, Array]) -> Any:
        offset, weights, root = row
        mean = offset + weights @ past
        if size == 1:
            return dist.Normal(mean.reshape(one), root[0, 0])
        return dist.MultivariateNormal(mean, scale_tril=root)

    def advance(past: Array, _: Any, value: Array) -> Array:
        return jnp.concatenate([past[size:], value.ravel()]) if memory > 1 else value.ravel()

    if len(one) > 1 and size > 1:
        raise NoRecursionError("each of its steps has more than one axis")
    start = jnp.zeros(memory * size)
    return Path(start, move, rows, axis, advance, constant + jnp.sum(log_integrals))


@dataclass(frozen=True)
class _Density:
    key: Hashable
    graph: Graph = field(compare=False)
    indices: list[Any] = field(compare=False)


def _markov_order(log_density: Callable[[Array], Array], origin: Array) -> int:
    """How many steps back the density links a step to."""
    graph, constants, _ = trace(log_density, jax.ShapeDtypeStruct(origin.shape, origin.dtype))
    indices = [
        None if isinstance(x, jax.core.Tracer) or x.dtype.kind not in "biu" else np.array(x)
        for x in constants
    ]
    key = graph.fingerprint, tuple(None if x is None else x.tobytes() for x in indices)
    density = _Density(key, graph, indices)
    try:
        memory = _bandwidth(density)
    except NotQuadraticError as error:
        raise NoRecursionError(
            f"its `log_prob` cannot be shown to be Gaussian, since it applies {error} to the path"
        ) from None
    if memory > max(min(len(origin) // 2, _LONGEST_MEMORY), _SHORT_MEMORY):
        raise NoRecursionError(f"its `log_prob` may link entries that are {memory} steps apart")
    if _is_shift_invariant(density):
        raise NoRecursionError(
            "its `log_prob` is the same when the whole path is shifted, so it needs one more term, "
            "such as `dist.Normal(0.0, 10.0).log_prob(value[0])`"
        )
    return memory


@lru_cache(maxsize=256)
def _bandwidth(density: _Density) -> int:
    return bandwidth(density.graph, 0, density.indices)


@lru_cache(maxsize=256)
def _is_shift_invariant(density: _Density) -> bool:
    """Whether a shift leaves the density as it is, at arbitrary values of all its floats."""
    graph, rng = density.graph, np.random.default_rng(0)
    inputs: list[Any] = []
    for var, known in zip(graph.inputs, [None, *density.indices], strict=True):
        like = graph.types[var]
        if (arbitrary := known is None) and not graph.is_floating(var):
            return False
        inputs.append(rng.uniform(0.3, 0.7, like.shape).astype(like.dtype) if arbitrary else known)

    def at(path: Array) -> Array:
        return graph.call(path, *inputs[1:])[0]

    with outside_transformations():
        paths = np.stack([inputs[0], inputs[0] + 100, 2 * inputs[0]])
        here, shifted, stretched = np.asarray(jax.jit(jax.vmap(at))(paths))
    return bool(abs(shifted - here) < 1e-10 * abs(stretched - here))


def _bands(log_density: Callable[[Array], Array], origin: Array, memory: int) -> Array:
    """For each step, its rows of `Q` in the columns of the `memory` steps before it and its own.

    Steps over `2 * memory` apart share no row, so one product with `Q` finds all their columns.
    """
    (length, size), period = origin.shape, 2 * memory + 1
    steps = jnp.arange(length)
    selected = steps % period == jnp.arange(period)[:, None]
    probes = selected[:, None, :, None] * jnp.eye(size)[None, :, None, :]

    def product(probe: Array) -> Array:
        return -jax.jvp(jax.grad(log_density), (origin,), (probe,))[1]

    products = jax.vmap(jax.vmap(product))(probes)
    columns = (steps[:, None] + jnp.arange(-memory, 1)) % period
    blocks = products[columns, :, steps[:, None], :]  # step, lag, column, row
    return jnp.moveaxis(blocks, 3, 1).reshape(length, size, -1)


def _eliminate(bands: Array, slope: Array) -> tuple[tuple[Array, Array, Array], Array]:
    """Each step's offset, weights on the past and root of its covariance; and its log integral.

    A density that has no finite integral gives NaN.
    """
    length, size, _ = bands.shape
    rounding = 8 * math.sqrt(length) * jnp.finfo(bands.dtype).eps

    def precisions(later: Array, band: Array) -> tuple[Array, Any]:
        later = jnp.pad(later, (size, 0))
        own = later[-size:] + band
        links, root = own[:, :-size], jnp.linalg.cholesky(own[:, -size:])
        proper = jnp.all(jnp.diag(root) ** 2 > rounding * jnp.diag(band[:, -size:]))
        root = root * jnp.where(proper, 1.0, jnp.nan)
        weights = -cho_solve((root, True), links)
        return later[:-size, :-size] + links.T @ weights, (weights, root)

    def shifts(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        later = jnp.pad(later, (size, 0))
        own = later[-size:] + row[0]
        return later[:-size] + own @ row[1], own

    past = bands.shape[2] - size
    _, (weights, roots) = jax.lax.scan(precisions, jnp.zeros((past, past)), bands, reverse=True)
    _, shift = jax.lax.scan(shifts, jnp.zeros(past), (slope, weights), reverse=True)
    covariances = jax.vmap(lambda root: cho_solve((root, True), jnp.eye(size)))(roots)
    offsets = jnp.einsum("tij,tj->ti", covariances, shift)
    log_roots = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2))
    log_integrals = jnp.sum((offsets * shift + math.log(2 * math.pi)) / 2 - log_roots, 1)
    return (offsets, weights, jnp.linalg.cholesky(covariances)), log_integrals
