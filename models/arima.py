"""Autoregressions and moving averages, of one series or several."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, flat, lag_matrices, num_series, one_series, setting, spread_of
from ._regression import (
    as_columns,
    coefficients_site,
    prior_size,
    regression,
    unit_information_root,
)
from ._stationary import (
    Invertible,
    Stationary,
    companion,
    stationary_covariance,
    stationary_matrices,
)


def sarimax(
    y: Any,
    x: Any = None,
    *,
    order: tuple[int, int, int],
    seasonal_order: tuple[int, int, int, int] | None = None,
) -> None:
    """A regression with seasonal ARIMA errors, in the convention of statsmodels' `SARIMAX`.

    The parameters are `ar`, `ma`, `seasonal_ar`, `seasonal_ma`, the shocks' standard deviation
    `noise`, and `coefficients`. The start is stationary, and flat for what differencing removes.

    Args:
        y: The series, with NaN at any gap.
        x: Regressors, with a row for each step. A column of ones gives a mean.
        order: The numbers of autoregressive lags, of differences and of moving-average lags.
        seasonal_order: The same for the season, and then its period.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.sarimax, params={"ar": [0.5], "noise": 1.0})
        >>> flt.forecast(jax.random.key(0), 2, [1.0, 3.0, 4.0], order=(1, 0, 0)).mean["y"].round(3)
        array([2., 1.])
    """
    y, (p, d, q) = one_series(y), _counts("order", order, "p, d, q")
    seasonal_p, seasonal_d, seasonal_q, period = _counts(
        "seasonal_order", seasonal_order or (0, 0, 0, 0), "P, D, Q, period"
    )
    if period < 2 and seasonal_p + seasonal_d + seasonal_q:
        raise ValueError(f"`seasonal_order` must end in a period of at least 2; got {period}.")
    period = max(period, 1)
    ar = jnp.convolve(
        _polynomial("ar", Stationary, p), _polynomial("seasonal_ar", Stationary, seasonal_p, period)
    )
    ma = jnp.convolve(
        _polynomial("ma", Invertible, q), _polynomial("seasonal_ma", Invertible, seasonal_q, period)
    )
    noise = numpyro.sample("noise", dist.HalfNormal(2 * spread_of(y)))
    factors = [[1, -1]] * d + [[1, *[0] * (period - 1), -1]] * seasonal_d
    differences = reduce(np.convolve, factors, np.ones(1))

    # The state is the part of each coming observation that the past has fixed.
    size = max(len(ar) + len(differences) - 2, len(ma) - 1, 1)
    start = jnp.zeros(size)
    if lags := max(len(ar), len(ma)) - 1:
        transition = companion(-_tail(ar, lags)[:, None, None])
        gain = _tail(ma, lags) - _tail(ar, lags)
        memory = {} if p + seasonal_p else {"memory": lags}  # a moving average soon forgets
        covariance = noise**2 * stationary_covariance(transition, jnp.outer(gain, gain), **memory)
        start += jnp.pad(_stationary_start(covariance), (0, size - lags))
    if lost := len(differences) - 1:
        spread = [jnp.pad(ar, (lag, size - len(ar) - lag)) for lag in range(lost)]
        start += flat("levels", (lost,)) @ jnp.stack(spread)
    weights, shocks = -_tail(jnp.convolve(ar, differences), size), _tail(ma, size)
    harmonics = [harmonic / period for harmonic in range(period // 2 + 1)]
    x, coefficients = regression(y, x, unit_roots=[0.0] * d + harmonics * seasonal_d)

    def step(state: Array, row: Any) -> tuple[Array, None]:
        y_t, effect = row[0], 0.0 if x is None else row[1] @ coefficients
        error = numpyro.sample("y", dist.Normal(effect + state[0], noise), obs=y_t) - effect
        return jnp.append(state[1:], 0.0) + weights * error + shocks * (error - state[0]), None

    scan(step, start, (y, x))


def _counts(name: str, given: Any, meaning: str) -> list[int]:
    counts = np.asarray(given)
    if counts.shape != (meaning.count(",") + 1,) or counts.dtype.kind != "i" or counts.min() < 0:
        raise ValueError(f"`{name}` must be the whole numbers ({meaning}); got {given!r}.")
    return counts.tolist()


def _polynomial(name: str, prior: type[Stationary], order: int, period: int = 1) -> Array:
    """A lag polynomial's coefficients, from the power 0 up."""
    found = jnp.zeros(order * period + 1).at[0].set(1.0)
    if not order:
        return found
    terms = numpyro.sample(name, prior(order), infer={"lag_terms": order})
    return found.at[period::period].set(-prior.direction * terms)


def _stationary_start(covariance: Array) -> Array:
    """It is no parameter, so `infer` keeps it out of the dict that `MAP` returns."""
    stationary = dist.MultivariateNormal(jnp.zeros(len(covariance)), covariance)
    return numpyro.sample("start", stationary, infer={"integrate_out": True})


def _tail(polynomial: Array, size: int) -> Array:
    return jnp.pad(polynomial[1:], (0, size + 1 - len(polynomial)))


def varmax(
    y: Any,
    x: Any = None,
    *,
    order: tuple[int, int] = (1, 0),
    ar: Setting = None,
    ma: Setting = None,
    mean: Setting = None,
) -> None:
    """Several series that are a `mean`, a regression and stationary vector ARMA errors.

    The shocks have the standard deviations `noise`, and `correlation` is the Cholesky factor of
    their correlations. The matrices `ar` and `ma` are computed from `free_ar` and `free_ma` so that
    they are stationary and invertible, and `MAP`'s summary lists them.

    Args:
        y: A column for each series, with NaN at any gap.
        x: Regressors, with a row for each step.
        order: The numbers of autoregressive and of moving-average lags.
        ar: Fixed matrices, one for each lag, in place of fitted ones.
        ma: The same for the moving average.
        mean: Each series' mean, or a prior for it.

    Examples:
        >>> import jax, numpy as np, gbfilter as gb
        >>> params = {"noise": [1.0, 1.0], "correlation": np.eye(2)}
        >>> flt = gb.Filter(gb.models.varmax, params=params)
        >>> y, ar = np.array([[1.0, 2.0], [4.0, 2.0]]), np.array([[[0.5, 0.0], [0.25, 0.5]]])
        >>> flt.forecast(jax.random.key(0), 1, y, ar=ar, mean=0.0).mean["y"].round(3)
        array([[2., 2.]])
    """
    size, spread, lags = num_series(y), spread_of(y), max(*_counts("order", order, "p, q"), 1)
    noise = numpyro.sample("noise", dist.HalfNormal(2 * spread).to_event(1))
    root = noise[:, None] * numpyro.sample("correlation", dist.LKJCholesky(size))
    mean_scale, unit_roots = 10 * spread, [0.0] * (mean is None)
    if x is not None:
        x = as_columns(x)
        widths = jnp.linalg.norm(unit_information_root(x, centred=True), axis=1)
        scales = jnp.outer(widths, prior_size(y))
        mean_scale += jnp.abs(x.mean(axis=0)) @ scales  # it is the mean at x = 0, however far off
    mean = setting(
        "mean", mean, lambda: dist.Normal(jnp.nanmean(y, axis=0), mean_scale).to_event(1)
    )

    def matrices(name: str, given: Any, count: int, sign: int) -> Array:
        if given is None and count:
            prior = dist.Normal().expand([count, size, size]).to_event()
            free = numpyro.sample(f"free_{name}", prior, infer={"lag_terms": count})
            given = numpyro.deterministic(name, sign * stationary_matrices(free, root))
        padding = jnp.zeros((lags - count, size, size))
        if given is None:
            return padding
        return jnp.concatenate([lag_matrices(name, given, count, size), padding])

    ar, ma = matrices("ar", ar, order[0], 1), matrices("ma", ma, order[1], -1)
    transition, gain = companion(ar), (ar + ma).reshape(-1, size)
    covariance = stationary_covariance(transition, gain @ root @ (gain @ root).T)
    start = _stationary_start(covariance)
    if x is not None:
        coefficients = coefficients_site(dist.Normal(0.0, scales).to_event(), unit_roots)

    def step(state: Array, row: Any) -> tuple[Array, None]:
        expected = mean + state[:size] + (0.0 if x is None else row[1] @ coefficients)
        y_t = numpyro.sample("y", dist.MultivariateNormal(expected, scale_tril=root), obs=row[0])
        return transition @ state + gain @ (y_t - expected), None

    scan(step, start, (y, x))
