"""Triangular transport maps, fitted to samples (Spantini, Baptista and Marzouk, 2022).

One scalar observation is taken at a time. The map's first component is the observed quantity, and
the only one that depends on the data. Each later one is a sum of functions of those before it.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from gbfilter.numerics.roots import safe_sqrt

Samples = Float[Array, " members"]

_RIDGE = 0.1
# A monotone term keeps this share of a linear map's slope, so that it can be inverted.
_LEAST_SLOPE = 0.05
_NEWTON_STEPS, _TABLE = 10, 200


def condition(
    states: Float[Array, "members n"],
    observed: Samples,
    simulated: Samples,
    datum: Array,
    num_rbfs: int,
) -> Array:
    """Move joint samples of the state and a `simulated` reading of `observed` to fit `datum`."""
    centre, scale = _moments(simulated)
    simulated, datum = (simulated - centre) / scale, (datum - centre) / scale
    columns = jnp.column_stack([observed, states])
    centre, scale = _moments(columns)
    columns = (columns - centre) / scale
    if num_rbfs == 0:
        change = jnp.mean(columns[:, 0] * simulated) * (datum - simulated)
        return states + change[:, None] * jnp.mean(columns[:, :1] * columns, axis=0)[1:] * scale[1:]
    change = _first_change(columns[:, 0], simulated, datum, num_rbfs)
    return states + (_later_changes(columns, change, num_rbfs) * scale)[:, 1:]


def _moments(samples: Array) -> tuple[Array, Array]:
    scale = safe_sqrt(jnp.var(samples, axis=0))
    return jnp.mean(samples, axis=0), jnp.where(scale == 0, 1.0, scale)


def _knots(samples: Samples, count: int) -> tuple[Array, Array]:
    """Centres at evenly spaced quantiles, and widths of twice their spacing."""
    centres = jnp.quantile(samples, jnp.arange(1, count + 1) / (count + 1))
    spacing = jnp.gradient(centres) if count > 1 else jnp.ones(1) / 2
    return centres, 2 * jnp.maximum(jnp.asarray(spacing), 0.01)


def _features(x: Array, knots: tuple[Array, Array]) -> Array:
    """`x` itself and Gaussian bumps, on a new last axis."""
    x, (centres, widths) = x[..., None], knots
    return jnp.concatenate([x, _bump((x - centres) / widths) / widths], axis=-1)


def _bump(u: Array) -> Array:
    return jnp.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)


def _gram(features: Array, num_rbfs: int) -> Array:
    """Ridge regression. Linear terms get only a tiny penalty, in case a column repeats."""
    members, width = features.shape
    trace = members * jnp.finfo(features.dtype).eps ** 0.5
    return features.T @ features + jnp.diag(
        jnp.where(jnp.arange(width) % (num_rbfs + 1), _RIDGE, trace)
    )


def _monotone_basis(x: Samples, knots: tuple[Array, Array]) -> tuple[Array, Array]:
    """Rising functions and their slopes: `x`, an integral of Φ at each edge, and Φ between."""
    centres, widths = knots
    u = (x[:, None] - centres) / widths
    below, bump = ndtr(u), _bump(u)
    values = below.at[:, 0].set(widths[0] * (u[:, 0] * (1 - below[:, 0]) - bump[:, 0]))
    values = values.at[:, -1].set(widths[-1] * (u[:, -1] * below[:, -1] + bump[:, -1]))
    slopes = (bump / widths).at[:, 0].set(1 - below[:, 0]).at[:, -1].set(below[:, -1])
    return jnp.column_stack([x, values]), jnp.column_stack([jnp.ones_like(x), slopes])


def _first_change(x: Samples, simulated: Samples, datum: Array, num_rbfs: int) -> Samples:
    """Fit `monotone(x) − f(y)` to be white, and solve it for `x` at the real `y`."""
    x_knots, y_knots = _knots(x, num_rbfs + 2), _knots(simulated, num_rbfs)
    (values, slopes), features = _monotone_basis(x, x_knots), _features(simulated, y_knots)
    centred, design = values - values.mean(0), features - features.mean(0)
    coefficients = jnp.linalg.solve(_gram(design, num_rbfs), design.T @ centred)
    left = centred - design @ coefficients
    ridge = _RIDGE * jnp.zeros(num_rbfs + 3).at[2:-1].set(1)
    linear = lax.rsqrt(jnp.maximum(1 - jnp.mean(x * simulated) ** 2, jnp.finfo(x.dtype).eps))
    weights = _fit_monotone((left.T @ left + jnp.diag(ridge)) / len(x), slopes, linear)

    grid = jnp.linspace(-1, 1, _TABLE) * (jnp.max(jnp.abs(x)) + 6)
    table, edges = (part @ weights for part in _monotone_basis(grid, x_knots))

    def inverse(level: Array) -> Array:
        beyond = (
            jnp.minimum(level - table[0], 0) / edges[0]
            + jnp.maximum(level - table[-1], 0) / edges[-1]
        )
        return jnp.interp(level, table, grid) + beyond

    level = values @ weights
    return inverse(
        level + (_features(datum, y_knots) - features) @ coefficients @ weights
    ) - inverse(level)


def _fit_monotone(quadratic: Array, slopes: Array, linear: Array) -> Array:
    """Minimise `wᵀ · quadratic · w / 2 − mean log(slopes · w)` by projected Newton."""
    start = jnp.zeros(len(quadratic)).at[0].set(linear)
    least = _LEAST_SLOPE * start

    def loss(w: Array) -> Array:
        return w @ quadratic @ w / 2 - jnp.mean(jnp.log(slopes @ w))

    def improve(w: Array, _: None) -> tuple[Array, None]:
        ratios = slopes / (slopes @ w)[:, None]
        gradient, hessian = (
            quadratic @ w - ratios.mean(0),
            quadratic + ratios.T @ ratios / len(ratios),
        )
        free = (w > least) | (gradient < 0)
        hessian = jnp.where(free[:, None] & free, hessian, jnp.eye(len(w)))
        step = jnp.linalg.solve(hessian, gradient * free)
        trials = jnp.maximum(w - jnp.array([0, 1, 0.3, 0.05])[:, None] * step, least)
        trials = trials.at[0].set(w)
        return trials[jnp.nanargmin(jax.vmap(loss)(trials))], None

    return lax.scan(improve, start, length=_NEWTON_STEPS)[0]


def _later_changes(columns: Array, first: Samples, num_rbfs: int) -> Array:
    """Carry the first column's change to the others, each keeping its regression residual."""
    members, count = columns.shape
    knots = jax.vmap(_knots, (1, None))(columns, num_rbfs)
    features = jax.vmap(_features, (1, 0), 1)(columns, knots)
    design = (features - features.mean(0)).reshape(members, -1)
    # One Cholesky factor solves every column's regression on the columns before it.
    lower = jnp.linalg.cholesky(_gram(design, num_rbfs))
    earlier = jnp.repeat(jnp.arange(count), num_rbfs + 1)[:, None] < jnp.arange(count)
    projected = earlier * solve_triangular(lower, design.T @ columns, lower=True)
    coefficients = solve_triangular(lower.T, projected).reshape(count, num_rbfs + 1, count)

    def move(changes: Array, index: Array) -> tuple[Array, None]:
        own = jax.tree.map(lambda x: x[index], knots)
        moved = _features(columns[:, index] + changes[:, index], own) - features[:, index]
        return changes + moved @ coefficients[index], None

    return lax.scan(move, jnp.zeros_like(columns).at[:, 0].set(first), jnp.arange(count - 1))[0]
