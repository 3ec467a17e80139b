"""The programs behind the checkpoints and pickles that releases wrote. They must never change."""

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb

HISTORY, NEXT = [1.0, 2.0, 14.0, 2.0], [3.0, 2.0]


def switching(y):
    def step(carry, y_t):
        regime = sample("regime", dist.Bernoulli(jnp.where(carry[1] > 0, 0.7, 0.1)))
        x = sample("x", dist.Normal(carry[0], 0.5 + 5.0 * regime))
        sample("y", dist.Normal(x, 1.0), obs=y_t)
        return (x, regime), None

    scan(step, (0.0, 0), y)


def flat_walk(y, counts=False):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, 0.3))
        sample("y", dist.Poisson(jnp.exp(x)) if counts else dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, sample("start", dist.ImproperUniform(dist.constraints.real, (), ())), y)


def flat_counts(y):
    flat_walk(y, counts=True)


FILTERS = {
    "Anomalies": lambda: gb.Filter(flat_walk, noise=gb.Anomalies()),
    "GaussianSum": lambda: gb.Filter(switching, solver=gb.GaussianSum()),
    "RBPF": lambda: gb.Filter(switching, solver=gb.RBPF(300)),
    "Laplace": lambda: gb.Filter(flat_counts, solver=gb.Laplace()),
}
