"""A structural time series: a sum of parts, each of which is a site of its own."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan
from scipy.linalg import block_diag

from ._parts import flat, one_series, spread_of
from ._regression import regression
from ._stationary import Stationary, companion, stationary_covariance

_MOST_HARMONICS = 6

Part = tuple[Any, Callable[[Any], tuple[Any, Array]]]
"""A part's first state, and the step that gives its next state and its share of the observation."""


def structural(
    y: Any,
    x: Any = None,
    *,
    slope: bool = True,
    seasons: Mapping[float, int] | Iterable[float] | float = (),
    cycle: bool = False,
    autoregression: int = 0,
) -> None:
    """`y` is a `level`, plus any seasons, a `cycle`, an `autoregression`, a `regression` and noise.

    The parameters are `noise`, and for each part a drift such as `level_drift`; the cycle also has
    `cycle_period` and `cycle_damping`, and the autoregression `ar`. Fix a drift at 0 in `params=`
    for a part that does not change. The cycle and the autoregression start stationary, and the
    others flat.

    Args:
        y: The series, with NaN at any gap.
        x: Regressors, with a row for each step. Their `coefficients` are integrated out.
        slope: Whether the level has a `slope`, which drifts too.
        seasons: One or more periods in steps, which need not be whole; or a dict of each one's
            number of harmonics, by default up to six. A period of 12 gives the site `season_12`.
        cycle: Whether there is a damped cycle, whose period is fitted.
        autoregression: Its order, or 0 for none.

    Examples:
        >>> import jax, gbfilter as gb
        >>> params = {"noise": 0.1, "level_drift": 0.0, "season_2_drift": 0.0}
        >>> flt = gb.Filter(gb.models.structural, params=params)
        >>> result = flt.smooth(jax.random.key(0), [4.0, 6.0, 4.0, 6.0], slope=False, seasons=[2])
        >>> result.mean["season_2"].round(2)
        array([-1.,  1., -1.,  1.])
    """
    y = one_series(y)
    unit = jnp.where(jnp.isnan(jnp.diff(y)).all(), spread_of(y), spread_of(jnp.diff(y)))

    def scale(name: str, share: float = 1.0) -> Array:
        return numpyro.sample(name, dist.HalfNormal(share * unit))

    noise = scale("noise")
    parts = [_trend(scale("level_drift"), scale("slope_drift", 0.3) if slope else None)]
    if not isinstance(seasons, Mapping):
        periods = seasons if isinstance(seasons, Iterable) else [seasons]
        seasons = {period: min(int(period // 2), _MOST_HARMONICS) for period in periods}
    for period, harmonics in seasons.items():
        name = f"season_{period:g}"
        parts.append(_season(name, period, harmonics, scale(f"{name}_drift", 0.3)))
    if cycle:
        parts.append(_cycle(scale("cycle_drift")))
    if autoregression:
        parts.append(_autoregression(autoregression, scale("autoregression_drift")))
    waves = [(own + 1) / period for period, count in seasons.items() for own in range(count)]
    x, coefficients = regression(y, x, unit_roots=[0.0] * (1 + slope) + sorted({*waves}))

    def step(states: list[Any], row: Any) -> tuple[list[Any], None]:
        moved = [move(state) for (_, move), state in zip(parts, states, strict=True)]
        effect = 0.0 if x is None else numpyro.deterministic("regression", row[1] @ coefficients)
        numpyro.sample("y", dist.Normal(effect + sum(own for _, own in moved), noise), obs=row[0])
        return [state for state, _ in moved], None

    scan(step, [start for start, _ in parts], (y, x))


def _trend(level_drift: Array, slope_drift: Array | None) -> Part:
    def move(state: Any) -> tuple[Any, Array]:
        level = numpyro.sample("level", dist.Normal(sum(state), level_drift))
        if slope_drift is None:
            return (level,), level
        return (level, numpyro.sample("slope", dist.Normal(state[1], slope_drift))), level

    return (flat("level0"),) if slope_drift is None else (flat("level0"), flat("slope0")), move


def _season(name: str, period: float, harmonics: int, drift: Array) -> Part:
    if not 1 <= harmonics <= period / 2:
        raise ValueError(f"A period of {period:g} takes from 1 to {period // 2:g} harmonics.")
    size = 2 * harmonics - (2 * harmonics == period)  # a wave of two steps has no sine
    angles = [2 * np.pi * (harmonic + 1) / period for harmonic in range(harmonics)]
    rotations = ([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles)
    turn = block_diag(*rotations)[:size, :size]

    def move(waves: Array) -> tuple[Array, Array]:
        waves = numpyro.sample(f"{name}_waves", dist.Normal(turn @ waves, drift).to_event(1))
        return waves, numpyro.deterministic(name, waves[::2].sum())

    return flat(f"{name}_waves0", (size,)), move


def _cycle(drift: Array) -> Part:
    period = numpyro.sample(
        "cycle_period", dist.LeftTruncatedDistribution(dist.Cauchy(0.0, 30.0), 2.0)
    )
    damping = numpyro.sample("cycle_damping", dist.Uniform())
    cos, sin = jnp.cos(2 * jnp.pi / period), jnp.sin(2 * jnp.pi / period)
    turn = damping * jnp.array([[cos, sin], [-sin, cos]])

    def move(waves: Array) -> tuple[Array, Array]:
        waves = numpyro.sample("cycle_waves", dist.Normal(turn @ waves, drift).to_event(1))
        return waves, numpyro.deterministic("cycle", waves[0])

    stationary = dist.Normal(jnp.zeros(2), drift / jnp.sqrt(1 - damping**2))
    return numpyro.sample("cycle_waves0", stationary.to_event(1)), move


def _autoregression(order: int, drift: Array) -> Part:
    transition = companion(numpyro.sample("ar", Stationary(order))[:, None, None])
    shocked = jnp.diag(1.0 * (jnp.arange(order) == 0))
    covariance = drift**2 * stationary_covariance(transition, shocked)

    def move(state: Array) -> tuple[Array, Array]:
        ahead = transition @ state
        value = numpyro.sample("autoregression", dist.Normal(ahead[0], drift))
        return jnp.append(value, ahead[1:]), value

    stationary = dist.MultivariateNormal(jnp.zeros(order), covariance)
    return numpyro.sample("autoregression0", stationary), move
