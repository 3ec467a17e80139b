"""Keep a fit under `Anomalies` from shrinking the noise until everything is an anomaly.

On rounded or stepwise data the density grows without bound as the noise shrinks onto the repeats.
But a reading that can repeat stands for an interval, whose probability is at most 1, so its density
counts for at most the inverse of that width. And anomalies are rare by definition, so the fit pays
for any beyond a limit. On other data neither guard acts, and this is the log likelihood itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info
from gbfilter.solvers.time_loop import TimeLoop

# The limits: on the share of steps with a shift or a new burst, and of readings that are outliers.
_HIGHEST_RATES = (0.04, 0.3)


def guarded_log_likelihood(loop: TimeLoop) -> Array:
    """The log likelihood, less what the two guards take off."""

    def record(time: Array, info: Info, stage: Stage, known: object) -> tuple[Any, ...]:
        found = info.diagnostics
        rates = jnp.stack([found["shift_rate"] + found["burst_rate"], found["outlier_rate"]])
        return found["log_predictive"], stage.log_offset(), stage.data, rates

    scores, factors, data, rates = loop.forward(record).records
    scores, factors = loop.unpadded((scores, factors))
    data = jax.lax.stop_gradient(loop.unpadded(data, jnp.nan))
    steps = len(scores) if loop.steps is None else loop.steps
    widths, repeats = jax.vmap(_resolution, 1)(data)
    bounds = -jnp.sum(jnp.where(jnp.isnan(data), 0.0, jnp.log(widths)), axis=1) + factors
    total = jnp.sum(jnp.where(jnp.any(repeats) & (bounds < scores), bounds, scores))
    excess = steps * jnp.maximum(rates[steps - 1] - jnp.array(_HIGHEST_RATES), 0)
    return total - jnp.sum(excess**2) / 2


def _resolution(readings: Array) -> tuple[Array, Array]:
    """The smallest change that a sensor shows reliably, or NaN if it shows none; and if it repeats.

    The more often it repeats itself, the more of its changes were too small to show.
    """
    steps = jnp.arange(len(readings))
    latest = jax.lax.cummax(jnp.where(jnp.isnan(readings), 0, steps))
    changes = jnp.abs(readings - readings[jnp.r_[0, latest[:-1]]]).at[0].set(jnp.nan)
    share = jnp.sum(changes == 0) / jnp.maximum(jnp.sum(changes >= 0), 1)
    shown = jnp.where(changes > 0, changes, jnp.nan)
    return jnp.nanquantile(shown, jnp.minimum(share, 0.5), method="lower"), share > 0
