"""An ensemble Kalman update, then exact weights on the mixture it gives (Hao, 2023, §2.6.1)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.solvers.ensemble.members import Members, decompose
from gbfilter.solvers.particle.resampling import systematic
from gbfilter.solvers.time_loop import Diagnostics
from gbfilter.solvers.transport.splitting import Evidence, Hybrid, largest_share, split_diagnostics


@dataclass(frozen=True)
class GMMEnKF(Hybrid):
    """A hybrid of the ensemble Kalman filter and the particle filter.

    It makes a Kalman update with as little of the likelihood as is needed, and resamples the
    resulting Gaussian mixture by the rest.

    Args:
        num_particles: The number of particles.
        ess_fraction: The share of effective particles to keep. 1 is `EnKF`, and 0 resamples only.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapters 2 and 3.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.GMMEnKF(500))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    ess_fraction: float = 0.3

    _traced = ("ess_fraction",)

    def move(
        self, key: Array, forecast: Members, evidence: Evidence
    ) -> tuple[Members, Diagnostics]:
        # Along the principal axes of the forecast, every matrix of the method is diagonal.
        misses = evidence.misses(forecast)
        axes, lengths, rows = jnp.linalg.svd(-decompose(misses)[1], full_matrices=False)
        misses, cross, variance = (
            misses @ axes,
            decompose(forecast)[1] @ rows.T * lengths,
            lengths**2,
        )

        def after_update(share: Array) -> tuple[Array, Array]:
            """The residual after the linear update, and the precision used for the weights."""
            left = 1 / (1 + (1 - share) * variance)
            return left, share / (1 + share * (1 - share) * (variance * left) ** 2)

        def log_weights(share: Array) -> Array:
            left, precision = after_update(share)
            return -0.5 * (left * misses) ** 2 @ precision

        share, weights = largest_share(log_weights, self.ess_fraction)
        resample_key, noise_key = jax.random.split(key)
        ancestors, (left, precision) = systematic(resample_key, weights), after_update(share)
        first_noise, second_noise = jax.random.normal(noise_key, (2, *misses.shape))
        first = left * ((1 - share) * misses[ancestors] + jnp.sqrt(1 - share) * first_noise)
        pull = precision * (misses[ancestors] - variance * first)
        pull += precision / jnp.sqrt(jnp.where(share > 0, share, 1.0)) * second_noise
        second = (1 - share) * variance * left**2 * pull
        return forecast[ancestors] + (first + second) @ cross.T, split_diagnostics(share, weights)
