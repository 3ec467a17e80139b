"""Paths with a transformed distribution or a user's own, and paths that are worked on."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import transforms
from numpyro.infer.util import log_density

import gbfilter as gb

KEY, STEPS = jax.random.key(0), 9
Y = np.random.default_rng(0).normal(size=STEPS).cumsum()
TURN = np.array([[0.8, 0.3], [-0.2, 0.7]])
slow = pytest.mark.slow


class Density(dist.Distribution):
    """It has no sampler, and does not declare its attribute."""

    support = dist.constraints.real_vector

    def __init__(self, function, shape=(STEPS,)):
        self.function = function
        super().__init__(event_shape=shape)

    def log_prob(self, value):
        return self.function(value)


class Summed(transforms.Transform):
    domain = codomain = dist.constraints.real_vector

    def __call__(self, x):
        return jnp.cumsum(x, -1)

    def _inverse(self, y):
        return jnp.diff(y, prepend=0.0)

    def log_abs_det_jacobian(self, x, y, intermediates=None):
        return jnp.zeros(x.shape[:-1])

    def tree_flatten(self):
        return (), ((), {})


def smoothness(x):
    """Two steps of memory, and no normalisation."""
    bends = jnp.diff(x, 2)
    return 1.5 - bends @ bends - jnp.sum((x[:2] - 1.0) ** 2) + 0.1 * x[4]


def scanned(x):
    def step(before, t):
        return x[t], dist.Normal(0.2 + 0.7 * before, 0.5).log_prob(x[t])

    return jax.lax.scan(step, 1.0, jnp.arange(STEPS))[1].sum()


def vector_autoregression(x):
    noise = dist.MultivariateNormal(jnp.zeros(2), TURN @ TURN.T)
    return noise.log_prob(x[0] - 1) + noise.log_prob(x[1:] - x[:-1] @ TURN.T).sum()


def drawn(distribution):
    return lambda: numpyro.sample("x", distribution())


def transformed(base, *chain):
    return drawn(lambda: dist.TransformedDistribution(base(), list(chain)))


def shocks():
    return numpyro.sample("x", dist.Normal(0.1, 0.5).expand([STEPS]))


PATHS = {
    "smoothness": drawn(lambda: Density(smoothness)),
    "scanned": drawn(lambda: Density(scanned)),
    "vector": drawn(lambda: Density(vector_autoregression, (STEPS, 2))),
    "own_transform": transformed(lambda: dist.Normal(0.1, 0.5).expand([STEPS]), Summed()),
    "affine": transformed(
        lambda: dist.GaussianRandomWalk(0.5, STEPS),
        transforms.AffineTransform(np.arange(STEPS) / 3, -0.7),
    ),
    "composed": transformed(
        lambda: dist.MultivariateNormal(jnp.ones(2), TURN @ TURN.T).expand([STEPS]),
        transforms.RecursiveLinearTransform(TURN, np.array([1.0, -1.0])),
        transforms.AffineTransform(0.3, np.array([-0.5, 2.0])),
        transforms.RecursiveLinearTransform(TURN.T),
    ),
    "summed_twice": lambda: jax.lax.fori_loop(0, 2, lambda i, x: i + x.cumsum(), shocks()),
    "first_set": lambda: shocks().at[0].set(2.0).cumsum(),
    "first_scaled": lambda: shocks().at[0].multiply(5.0).cumsum(),
    "first_rewritten": lambda: (x := shocks()).at[0].set(1.0 + x[0] / 0.3).cumsum(),
    "later_added": lambda: shocks().at[3:5].add(jnp.array([1.0, 2.0])).cumsum(),
}


def observing(path):
    def model(y):
        numpyro.sample("y", dist.Normal(path().reshape(STEPS, -1)[:, 0], 0.8), obs=y)

    return model


def dense_posterior(model, shape):
    """The evidence, and the moments of `x`, from the Hessian of NumPyro's log joint."""

    def joint(x):
        return log_density(model, (Y,), {}, {"x": x.reshape(shape)})[0]

    with jax.enable_x64(True):
        at = jax.jit(lambda x: (joint(x), jax.grad(joint)(x), jax.hessian(joint)(x)))
        constant, slope, hessian = map(np.asarray, at(np.zeros(np.prod(shape))))
    covariance = np.linalg.inv(-hessian)
    mean = covariance @ slope
    evidence = constant + (slope @ mean + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return evidence, mean.reshape(shape), np.sqrt(np.diag(covariance)).reshape(shape)


@pytest.mark.parametrize(
    "name", [name if name == "affine" else pytest.param(name, marks=slow) for name in PATHS]
)
def test_a_gaussian_path_is_exact(name):
    model = observing(PATHS[name])
    assert gb.Filter(model).explain(Y).exact
    result = gb.Filter(model).smooth(KEY, Y)
    assert set(result.mean) <= {"x", "y"}
    evidence, mean, std = dense_posterior(model, result.mean["x"].shape)
    assert_allclose(result.log_likelihood, evidence, rtol=1e-8)
    assert_allclose(result.mean["x"], mean, atol=1e-7)
    assert_allclose(result.std["x"], std, atol=1e-7)


@slow
def test_a_fit_counts_a_normaliser_that_depends_on_a_parameter():
    def model(y, own):
        scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0))
        walk = dist.GaussianRandomWalk(scale, STEPS)
        if own:
            walk = Density(lambda x: -jnp.sum((jnp.diff(x, prepend=0.0) / scale) ** 2) / 2)
        else:
            numpyro.factor("unnormalised", STEPS * jnp.log(scale))
        numpyro.sample("y", dist.Normal(numpyro.sample("x", walk), 0.8), obs=y)

    fits = [gb.MAP(model).run(KEY, Y, own=own)["scale"] for own in (True, False)]
    assert_allclose(*fits, rtol=1e-4)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: -jnp.abs(jnp.diff(x, prepend=0.0)).sum(), "applies abs"),
        (lambda x: smoothness(x) + jnp.where(x[0] > 0, 0.0, -1.0), "applies a comparison"),
        (lambda x: smoothness(x) - x[3] ** 2 * x[4], "applies a product"),
        (lambda x: smoothness(x) - (x[0] - x[-1]) ** 2, "8 steps apart"),
        (lambda x: -jnp.sum(jnp.diff(x) ** 2), "whole path is shifted"),
    ],
)
def test_a_density_that_is_no_gaussian_chain_is_refused(function, reason):
    class Own(dist.Distribution):
        support = dist.constraints.real_vector

        def log_prob(self, value):
            return function(value)

    with pytest.raises(gb.ModelError, match=f"Site 'x' .*{reason}"):
        gb.Filter(observing(drawn(lambda: Own(event_shape=(STEPS,))))).explain(Y)
