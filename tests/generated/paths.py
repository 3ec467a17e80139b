"""Skeletons in which the whole path has one distribution, or is worked on after it is drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import transforms

from tests.generated.productions import STEPS, VALUES, WIDTH

MIXING = 0.5 * np.eye(WIDTH) + 0.2 * np.tri(WIDTH)


class Autoregression(dist.Distribution):
    """Its density has no normalisation, and its sampler draws from something else."""

    support = dist.constraints.real_matrix
    pytree_data_fields = ("drift",)

    def __init__(self, drift):
        self.drift = drift
        super().__init__(event_shape=(STEPS, WIDTH))

    def sample(self, key, sample_shape=()):
        return jax.random.normal(key, (*sample_shape, STEPS, WIDTH))

    def log_prob(self, value):
        shocks = value[1:] - value[:-1] @ MIXING - self.drift
        return -jnp.sum(value[0] ** 2) - jnp.sum(shocks**2)


def _increments(program):
    with program.handler("around_latent"):
        return program.sample("x", program["transition"](jnp.zeros((STEPS, WIDTH))))


def transformed_shocks(program, y, start, drift):
    chain = [
        transforms.RecursiveLinearTransform(MIXING, start),
        transforms.AffineTransform(drift + VALUES, -0.5),
        transforms.SoftplusTransform(),
    ]
    shocks = program["transition"](jnp.zeros((STEPS, WIDTH)))
    with program.handler("around_latent"):
        path = numpyro.sample("x", dist.TransformedDistribution(shocks, chain))
    program.observe(path, y)


def own_path_class(program, y, start, drift):
    with program.handler("around_latent"):
        path = numpyro.sample("x", Autoregression(drift))
    program.observe(start + path, y)


def repeated_sums(program, y, start, drift):
    path = jax.lax.fori_loop(0, 2, lambda _, x: drift + x.cumsum(0), _increments(program))
    program.observe(start + path, y)


def start_in_the_first_increment(program, y, start, drift):
    program.observe((drift + _increments(program)).at[0].add(start).cumsum(0), y)


WHOLE_PATHS = (transformed_shocks, own_path_class, repeated_sums, start_in_the_first_increment)
