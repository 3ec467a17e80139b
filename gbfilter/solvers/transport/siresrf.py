"""Importance resampling, then a square-root update (Hao, 2023, §2.6.2)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.solvers.ensemble.gain import gain_of, square_root_update
from gbfilter.solvers.ensemble.members import Members, decompose
from gbfilter.solvers.time_loop import Diagnostics
from gbfilter.solvers.transport.splitting import Evidence, Hybrid, resample_first


@dataclass(frozen=True)
class SIRESRF(Hybrid):
    """A hybrid of the particle filter and the ensemble square-root filter.

    It resamples by part of the likelihood, makes a Kalman update with the rest, and then separates
    the copies by a random rotation.

    Args:
        num_particles: The number of particles.
        ess_fraction: The share of effective particles to keep. 1 is a rotated `ESRF`.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapters 2 and 3.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.SIRESRF(500))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    ess_fraction: float = 0.3

    _traced = ("ess_fraction",)

    def move(
        self, key: Array, forecast: Members, evidence: Evidence
    ) -> tuple[Members, Diagnostics]:
        resample_key, rotation_key = jax.random.split(key)
        members, rest, diagnostics = resample_first(
            resample_key, forecast, evidence, self.ess_fraction
        )
        (mean, anomalies), (miss, spread) = decompose(members), decompose(evidence.misses(members))
        innovation = Innovation.of(miss, evidence.observed, 0 * miss, -spread, jnp.ones_like(miss))
        innovation = innovation.adjusted(Adjustment(rest))
        members = mean + square_root_update(gain_of(innovation), anomalies, innovation.residual).T
        return _rotated(rotation_key, members), diagnostics


def _rotated(key: Array, members: Members) -> Members:
    """A random orthogonal mixing that keeps the mean and covariance, without forming it."""
    mean = jnp.mean(members, axis=0)
    anomalies = members - mean
    reflected = anomalies[1:] + anomalies[0] / (len(members) ** 0.5 - 1)  # with the mean's row gone
    root = jnp.linalg.qr(reflected, mode="r")
    draws = jax.random.normal(key, (len(members), len(root)))
    frame, triangle = jnp.linalg.qr(draws - jnp.mean(draws, axis=0))
    return mean + (frame * jnp.sign(jnp.diag(triangle))) @ root
