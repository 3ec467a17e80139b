"""Many series that follow a few common factors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, lag_matrices, num_series, setting, spread_of
from ._stationary import companion, stationary_covariance, stationary_matrices


def dynamic_factor(
    y: Any,
    *,
    factors: int = 1,
    order: int = 1,
    loadings: Setting = None,
    ar: Setting = None,
    mean: Setting = None,
) -> None:
    """Each series is its `mean`, plus its `loadings` on a stationary `factor`, plus `noise`.

    The factors' shocks have unit variance, and the loadings are lower triangular, which leaves only
    each factor's sign open. They and `ar` are computed from `free_loadings` and `free_ar`.

    Args:
        y: A column for each series. They may start and end at different times, with NaN elsewhere.
        factors: The number of factors.
        order: The number of lags in their autoregression.
        loadings: A fixed matrix, with a row for each series, in place of a fitted one.
        ar: Fixed matrices, one for each lag, in place of fitted ones.
        mean: Each series' mean, or a prior for it.

    Examples:
        >>> import jax, numpy as np, gbfilter as gb
        >>> y = np.array([[1.0, 2.0], [3.0, np.nan]])
        >>> flt = gb.Filter(gb.models.dynamic_factor, params={"noise": [0.01, 0.01]})
        >>> known = {"loadings": [[1.0], [2.0]], "ar": 0.5, "mean": 0.0}
        >>> flt.smooth(jax.random.key(0), y, **known).mean["y"][-1].round(2)
        array([3., 6.])
    """
    size, spread = num_series(y), spread_of(y)
    noise = numpyro.sample("noise", dist.HalfNormal(spread).to_event(1))
    mean = setting(
        "mean", mean, lambda: dist.Normal(jnp.nanmean(y, axis=0), 10 * spread).to_event(1)
    )
    if loadings is None:
        lower = np.tril_indices(size, m=factors)
        free = numpyro.sample("free_loadings", dist.Normal().expand([len(lower[0])]).to_event())
        loadings = spread[:, None] * jnp.zeros((size, factors)).at[lower].set(free)
        numpyro.deterministic("loadings", loadings)
    if ar is None:
        free = numpyro.sample("free_ar", dist.Normal().expand([order, factors, factors]).to_event())
        ar = numpyro.deterministic("ar", stationary_matrices(free, jnp.eye(factors)))
    transition = companion(lag_matrices("ar", ar, order, factors))
    shocked = jnp.diag(1.0 * (jnp.arange(len(transition)) < factors))

    def step(state: Array, y_t: Any) -> tuple[Array, None]:
        ahead = transition @ state
        factor = numpyro.sample("factor", dist.Normal(ahead[:factors]).to_event(1))
        numpyro.sample(
            "y", dist.Normal(mean + jnp.asarray(loadings) @ factor, noise).to_event(1), obs=y_t
        )
        return jnp.concatenate([factor, ahead[factors:]]), None

    stationary = dist.MultivariateNormal(
        jnp.zeros(len(transition)), stationary_covariance(transition, shocked)
    )
    scan(step, numpyro.sample("start", stationary), y)
