"""Distributions around a given location, and further sites that add to a program's density."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from tests.generated.productions import WIDTH, Productions

COVARIANCE = 0.3 + 0.5 * np.eye(WIDTH)


class Tilted:
    """Makes a subclass whose density is not that of its parent."""

    def log_prob(self, value):
        return super().log_prob(value) - jnp.sum(jnp.cos(value), tuple(range(-self.event_dim, 0)))


class TiltedNormal(Tilted, dist.Normal):
    pass


class TiltedIndependent(Tilted, dist.Independent):
    pass


class TiltedExpanded(Tilted, dist.ExpandedDistribution):
    pass


class TiltedMasked(Tilted, dist.MaskedDistribution):
    pass


class SoftDelta(dist.Delta):
    """A subclass of `Delta` that is not a point mass."""

    def log_prob(self, value):
        return dist.Laplace(self.v).log_prob(value)


class Logistic(dist.Distribution):
    """A distribution written from scratch."""

    support = dist.constraints.real
    pytree_data_fields = ("loc",)

    def __init__(self, loc):
        self.loc = loc
        super().__init__(jnp.shape(loc))

    def sample(self, key, sample_shape=()):
        return dist.Logistic(self.loc).sample(key, sample_shape)

    def log_prob(self, value):
        return -2 * jnp.log(2 * jnp.cosh((value - self.loc) / 2))


class Unit(Logistic):
    """It shares only its name with the distribution behind `numpyro.factor`."""


class Normal(Logistic):
    """It shares only its name with the Gaussian."""


DISTRIBUTIONS = Productions(
    normal=lambda loc: dist.Normal(loc, 0.7),
    uneven_normal=lambda loc: dist.Normal(loc, np.array([0.5, 1.0, 1.5])),
    state_dependent_scale=lambda loc: dist.Normal(loc, 1 + jnp.tanh(loc) / 2),
    expanded_normal=lambda loc: dist.Normal(loc[..., :1], 0.7).expand(loc.shape),
    multivariate_normal=lambda loc: dist.MultivariateNormal(loc, COVARIANCE),
    student=lambda loc: dist.StudentT(4.0, loc, 0.7),
    laplace=lambda loc: dist.Laplace(loc, 0.7),
    transformed=lambda loc: dist.TransformedDistribution(
        dist.Normal(jnp.zeros(loc.shape)), dist.transforms.AffineTransform(loc, 0.7)
    ),
    masked_entries=lambda loc: dist.Normal(loc, 0.7).mask(np.array([True, False, True])),
    masked_true=lambda loc: dist.Normal(loc, 0.7).mask(True),
    masked_false=lambda loc: dist.Normal(loc, 0.7).mask(False),
    from_scratch=Logistic,
    named_unit=Unit,
    named_normal=Normal,
    normal_subclass=lambda loc: TiltedNormal(loc, 0.7),
    delta_subclass=SoftDelta,
    independent_subclass=lambda loc: TiltedIndependent(dist.Normal(loc, 0.7), 1),
    expanded_subclass=lambda loc: TiltedExpanded(dist.Normal(loc, 0.7), loc.shape),
    masked_subclass=lambda loc: TiltedMasked(dist.Normal(loc, 0.7), np.ones(WIDTH, bool)),
)

# Each of these takes a name and the state, and returns the state for the program to go on with.
EXTRA_SITES = Productions(none=lambda name, x: x)


@EXTRA_SITES.add
def constant_factor(name, x):
    numpyro.factor(name, -0.4)
    return x


@EXTRA_SITES.add
def scalar_factor(name, x):
    numpyro.factor(name, -jnp.sum(x**2) / 5)
    return x


@EXTRA_SITES.add
def factor_for_each_entry(name, x):
    numpyro.factor(name, -(x**2) / 5)
    return x


@EXTRA_SITES.add
def deterministic(name, x):
    return numpyro.deterministic(name, x / 2)


@EXTRA_SITES.add
def latent_delta(name, x):
    return numpyro.sample(name, dist.Delta(x / 2))


@EXTRA_SITES.add
def latent_delta_with_constant_density(name, x):
    return numpyro.sample(name, dist.Delta(x / 2, log_density=-0.3))


@EXTRA_SITES.add
def latent_delta_with_density(name, x):
    return numpyro.sample(name, dist.Delta(x / 2, -jnp.sum(x**2) / 5, event_dim=1))


@EXTRA_SITES.add
def observed_delta_with_density(name, x):
    numpyro.sample(name, dist.Delta(1.0, log_density=-jnp.sum(x**2) / 5), obs=1.0)
    return x


@EXTRA_SITES.add
def second_sensor(name, x):
    numpyro.sample(name, dist.Normal(x, 1.5), obs=np.full(WIDTH, 0.4))
    return x


@EXTRA_SITES.add
def unrelated_reading(name, x):
    numpyro.sample(name, dist.Normal(0.0, 1.5), obs=0.4)
    return x


@EXTRA_SITES.add
def count(name, x):
    numpyro.sample(name, dist.Poisson(1 + x[0] ** 2), obs=2)
    return x


@EXTRA_SITES.add
def shared_shock(name, x):
    return x + numpyro.sample(name, dist.Normal(0.0, 0.5))


@EXTRA_SITES.add
def switch(name, x):
    return x + numpyro.sample(name, dist.Bernoulli(0.3))
