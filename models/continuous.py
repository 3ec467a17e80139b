"""Models in continuous time: a step of a stochastic differential equation, and a Matérn process."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array, lax
from numpy.polynomial import Polynomial
from numpyro.contrib.control_flow import scan

from gbfilter.distributions.linear_sde import interval
from gbfilter.numerics.roots import safe_sqrt

from ._parts import one_series, spread_of

_HIDDEN = {"is_auxiliary": True}
_SERIES_TERMS = 16


def sde_step(
    name: str,
    previous: Any,
    dt: Any,
    drift: Callable[[Array], Any],
    diffusion: Callable[[Array], Any],
    substeps: int = 10,
) -> Array:
    """Draw the state after a time `dt` of Itô's equation `dx = drift(x) dt + diffusion(x) dW`.

    Call it inside a scan's step. Each substep takes Heun's method for the drift, and Euler and
    Maruyama's for the noise. That noise is the site `f"{name}_noise"`, which results leave out.

    Args:
        name: The site that records the new state.
        previous: The state at the start: a vector, or one number.
        dt: The time that passes, which must not be negative.
        drift: A function from the state to its rate of change.
        diffusion: A function from the state to the scales of independent noises, or to a matrix
            with a row for each entry of the state and a column for each source of noise.
        substeps: Into how many parts `dt` is cut. Each must be short beside the dynamics, in
            the longest interval too: over twice the fastest time constant, the steps blow up.

    Returns:
        The new state.

    Examples:
        >>> import numpyro, gbfilter as gb
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     x = gb.models.sde_step("x", 1.0, 1.0, lambda x: -x, lambda x: 0.0, substeps=50)
        >>> round(float(x), 3)
        0.368
    """
    if isinstance(substeps, bool) or not isinstance(substeps, int | np.integer) or substeps < 1:
        raise ValueError(f"`substeps` must be a positive integer; got {substeps!r}.")
    previous, span = jnp.asarray(previous, float), interval(dt) / substeps
    slope, spread = jnp.shape(drift(previous)), jnp.shape(diffusion(previous))
    is_matrix = len(spread) == previous.ndim + 1
    if slope not in ((), previous.shape) or spread[: previous.ndim] not in ((), previous.shape):
        raise ValueError(
            f"The state {name!r} has shape {previous.shape}, but `drift` gives {slope} and "
            f"`diffusion` gives {spread}. Each needs a row for every entry of the state."
        )
    shape = (substeps, *(spread[-1:] if is_matrix else previous.shape))
    # A negative interval spoils the site's own scale, so that the error can name this site.
    white = dist.Normal(0.0, 1 + 0 * span, validate_args=False).expand(shape).to_event()
    shocks = numpyro.sample(f"{name}_noise", white, infer=_HIDDEN)

    def substep(x: Array, shock: Array) -> tuple[Array, None]:
        scale, slope = jnp.asarray(diffusion(x)), jnp.asarray(drift(x))
        kicked = x + safe_sqrt(span) * (scale @ shock if is_matrix else scale * shock)
        return kicked + span * (slope + jnp.asarray(drift(kicked + span * slope))) / 2, None

    return numpyro.deterministic(name, lax.scan(substep, previous, shocks)[0])


def matern(y: Any, times: Any, *, smoothness: float = 1.5) -> None:
    """Gaussian-process regression with a Matérn kernel and a mean of 0, in linear time.

    The parameters are `amplitude`, `length_scale` and `noise`, and `signal` is the process. A row
    whose `y` is NaN is a prediction. See Hartikainen and Särkkä (2010).

    Args:
        y: The observations.
        times: Their times, in order. They may repeat. Dates are counted in days.
        smoothness: 0.5, 1.5 or 2.5, for a process with no derivative, one or two.

    Examples:
        >>> import jax, gbfilter as gb
        >>> params = {"amplitude": 1.0, "length_scale": 5.0, "noise": 0.01}
        >>> flt = gb.Filter(gb.models.matern, params=params)
        >>> flt.smooth(jax.random.key(0), [1.0, None, 2.0], [0.0, 0.5, 1.0]).mean["signal"].round(1)
        array([1. , 1.5, 2. ])
    """
    if smoothness not in (0.5, 1.5, 2.5):
        raise ValueError(f"`smoothness` must be 0.5, 1.5 or 2.5; got {smoothness!r}.")
    y, times, size = one_series(y), _in_days(times), round(smoothness + 0.5)
    span, spread = jnp.ptp(times), spread_of(y)
    amplitude = numpyro.sample("amplitude", dist.HalfNormal(2 * jnp.hypot(spread, _level(y))))
    typical = jnp.where(span > 0, span, 1.0) / 10
    length_scale = numpyro.sample("length_scale", dist.LogNormal(jnp.log(typical), 2.0))
    noise = numpyro.sample("noise", dist.HalfNormal(spread))
    white = dist.Normal().expand([size]).to_event(1)

    def step(state: Array, row: Any) -> tuple[Array, None]:
        gap = math.sqrt(2 * smoothness) * interval(row[1]) / length_scale
        transition, root = _matern_step(gap, size)
        state = transition @ state + root @ numpyro.sample("shock", white, infer=_HIDDEN)
        signal = numpyro.deterministic("signal", amplitude * state[0])
        numpyro.sample("y", dist.Normal(signal, noise), obs=row[0])
        return state, None

    stationary = np.linalg.cholesky(_matern_terms(size)[1].sum(axis=0))
    start = numpyro.sample("start", white, infer=_HIDDEN | {"integrate_out": True})
    scan(step, stationary @ start, (y, jnp.diff(times, prepend=times[0])))


def _level(y: Array) -> Array:
    return jnp.nan_to_num(jnp.nanmean(y))


def _in_days(times: Any) -> Array:
    if not isinstance(times, Array) and (index := pd.Index(times)).dtype.kind not in "iuf":
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        index = index if index.dtype.kind == "m" else pd.to_datetime(index)
        times = np.asarray((index - index[0]) / pd.Timedelta(days=1))
    return jnp.ravel(
        jnp.asarray(np.asarray(times) if isinstance(times, pd.Series) else times, float)
    )


@cache
def _matern_terms(size: int) -> tuple[np.ndarray, np.ndarray]:
    """For the process and its derivatives, in units of the rate `λ`, two sums of matrices.

    With `τ = λ dt`, the transition is `exp(−τ) Σ τᵏ Aₖ`. The covariance of a step is
    `Σ P(k + 1, 2τ) Bₖ`, where `P` is the regularised lower incomplete gamma function.
    """
    drift = np.eye(size, k=1)
    drift[-1] -= [math.comb(size, k) for k in range(size)]
    shifted = drift + np.eye(size)  # it is nilpotent
    powers = np.stack([np.linalg.matrix_power(shifted, k) / math.factorial(k) for k in range(size)])
    responses = [Polynomial(column) for column in powers[:, :, -1].T]
    terms = np.zeros((2 * size - 1, size, size))
    for i, j in np.ndindex(size, size):
        for k, weight in enumerate((responses[i] * responses[j]).coef.astype(float)):
            terms[k, i, j] = weight * math.factorial(k) / 2 ** (k + 1)
    return powers, terms / terms[:, 0, 0].sum()


def _matern_step(gap: Array, size: int) -> tuple[Array, Array]:
    """The transition and a root of its covariance. No term cancels, however short the gap."""
    (powers, terms), gap = _matern_terms(size), jnp.minimum(gap, 300.0)
    decay, count = jnp.exp(-gap), len(terms)
    poisson = [decay**2 * (2 * gap) ** k / math.factorial(k) for k in range(count + 1)]
    series, short = jnp.ones_like(gap), jnp.minimum(2 * gap, 1.0)
    for k in range(count + _SERIES_TERMS, count, -1):
        series = 1 + series * short / k
    highest = jnp.where(2 * gap < 1, poisson[-1] * series, 1 - sum(poisson[:-1]))
    gammas = [highest + sum(poisson[k + 1 : -1]) for k in range(count)]

    root = [[jnp.zeros_like(gap)] * size for _ in range(size)]
    for i, j in zip(*np.tril_indices(size), strict=True):  # Cholesky's method, which allows a 0
        left = sum(x * term for x, term in zip(gammas, terms[:, i, j], strict=True) if term)
        left -= sum(root[i][k] * root[j][k] for k in range(j))
        pivot = jnp.where(root[j][j] > 0, root[j][j], 1.0)
        root[i][j] = safe_sqrt(jnp.maximum(left, 0.0)) if i == j else left / pivot
    return decay * sum(gap**k * power for k, power in enumerate(powers)), jnp.array(root)
