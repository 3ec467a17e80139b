"""The mixing laws against high-precision integrals, and the distributions against their samples."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import loggamma

from gbfilter.distributions import Slash, SubGaussianStable, VarianceGamma
from gbfilter.noise.stable_estimators import ESTIMATORS, estimate
from gbfilter.numerics.mixing import GammaMixing, SlashMixing
from gbfilter.numerics.stable import StableMixing
from tests.support import KEY

weight = jax.jit(lambda kind, shape, *args: kind(shape, 5).weight(*args), static_argnums=0)


def stable_moment(alpha, power, distance):
    """`E[λ^(−power) exp(−distance / 2λ)]` as a Mellin-Barnes integral, by the trapezoid rule."""
    a, b = alpha / 2, distance / 2

    def logs(s):
        return loggamma(s) - s * np.log(b) + loggamma(1 + (power - s) / a) - loggamma(1 + power - s)

    # The line passes between the poles at 0 and power + a, where the integrand cancels least.
    lines = np.linspace(0.1, power + a - 0.1, 20)
    return np.exp(logs(lines[np.argmin(logs(lines))] + 1j * np.arange(-40, 40, 0.01))).real.sum()


@pytest.mark.slow
@given(st.floats(0.3, 1.9999), st.floats(-6, 16), st.integers(1, 5))
@example(0.3, 16, 1)
@example(0.3, -6, 5)
@example(0.3047, 0, 3)
@example(1.9999, 1.4, 1)
@example(1.9999, 16, 2)
@settings(max_examples=300)
def test_the_stable_weight_is_accurate_out_to_1e8_sd(alpha, exponent, count):
    above, below = (stable_moment(alpha, count / 2 + k, 10**exponent) for k in (1, 0))
    with jax.enable_x64(True):
        assert_allclose(
            weight(StableMixing, alpha, 10.0**exponent, count), above / below, rtol=1e-3
        )


@given(st.floats(-12, 30), st.integers(1, 5))
def test_the_stable_weight_has_its_closed_forms(exponent, count):
    with jax.enable_x64(True):
        cauchy, gaussian = (
            weight(StableMixing, alpha, 10**exponent, count) for alpha in (1.0, 2.0)
        )
    assert_allclose([cauchy, gaussian], [(1 + count) / (10**exponent + 0.5), 1], rtol=1e-6)


@given(st.floats(-1, 1.5), st.floats(-8, 16), st.integers(1, 5))
def test_slash_and_variance_gamma_weights_are_their_special_functions(log_df, exponent, count):
    df, distance = 10**log_df, 10**exponent
    a, b, order, z = (count + df) / 2, distance / 2, (df - count) / 2, (df * distance) ** 0.5
    slash = mpmath.gammainc(a + 1, 0, b) / mpmath.gammainc(a, 0, b) / b
    gamma = (df / distance) ** 0.5 * mpmath.besselk(order - 1, z) / mpmath.besselk(order, z)
    with jax.enable_x64(True):
        found = [weight(kind, df, distance, count) for kind in (SlashMixing, GammaMixing)]
    assert_allclose(found, [float(slash), float(gamma)], rtol=1e-5)


@pytest.mark.parametrize("name", ESTIMATORS[1:])
def test_each_of_haos_estimators_is_right_in_its_range(name):
    distances = jnp.array([8.0, 30.0] + [1e10] * name.startswith("series"))
    run = jax.jit(
        lambda d: estimate(
            name, StableMixing(jnp.ones(())), KEY, 200_000 if "imp" in name else 60, d, 2 + 0 * d
        )
    )
    assert_allclose(run(distances), 3 / (distances + 0.5), rtol=0.05)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (SubGaussianStable(1.3, 1.0, 2.0), stats.levy_stable(1.3, 0, 1, 2**0.5)),
        (VarianceGamma(2.0, 1.0, 2.0), stats.laplace(1, 2**0.5)),
    ],
    ids=["stable", "variance gamma"],
)
def test_density_and_samples_match_scipy(law, reference):
    points = np.array([-30.0, 0.5, 4.0])
    assert_allclose(jax.jit(type(law).log_prob)(law, points), reference.logpdf(points), rtol=1e-3)
    draws = jax.jit(lambda: law.sample(KEY, (50_000,)))()
    assert_allclose(np.mean(draws[:, None] < points, axis=0), reference.cdf(points), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "tail"), [(SubGaussianStable, 0.7), (Slash, 3.0), (VarianceGamma, 5.0)]
)
def test_the_score_has_mean_zero(family, tail):
    """That holds only if the sampler, the density and its gradient all agree."""

    def law(p):
        return family(p[0], p[1], scale_tril=jnp.array([[p[2], 0], [0.5, 1]]))

    @jax.jit
    def scores(p):
        draws = law(p).sample(KEY, (4000,))
        return jax.jacfwd(lambda p: law(p).log_prob(draws))(p)

    found = np.asarray(scores(jnp.array([tail, 1.0, 2.0])))
    assert (np.abs(found.mean(0)) < 4 * found.std(0) / 4000**0.5).all()


def test_the_stable_index_has_a_derivative_in_float32():
    def density(alpha):
        return SubGaussianStable(alpha).log_prob(3.0)

    value_and_slope = jax.jit(jax.value_and_grad(density))
    difference = (value_and_slope(1.81)[0] - value_and_slope(1.79)[0]) / 0.02
    assert_allclose(value_and_slope(1.8)[1], difference, rtol=0.01)
