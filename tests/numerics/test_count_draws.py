import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gbfilter.numerics import count_draws

COUNT = 200_000
KEY = jax.random.key(0)
binomial = jax.jit(lambda trials, chance: count_draws.binomial(KEY, trials, chance, (COUNT,)))
poisson = jax.jit(lambda rate: count_draws.poisson(KEY, rate, (COUNT,)))


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


def assert_follows(draws, law):
    """By the Dvoretzky–Kiefer–Wolfowitz bound, a true sampler fails once in a million."""
    values, counts = np.unique(draws, return_counts=True)
    assert np.all(law.pmf(values) > 0)
    assert np.abs(counts.cumsum() / COUNT - law.cdf(values)).max() < np.sqrt(7.3 / COUNT)


@pytest.mark.parametrize("trials", [0, 1, 19, 21, 763, 10**9])
@pytest.mark.parametrize("chance", [0.0, 1e-9, 0.013, 0.5, 0.8, 1.0])
def test_binomial_draws_follow_their_law(trials, chance):
    assert_follows(binomial(float(trials), chance), stats.binom(trials, chance))


@pytest.mark.parametrize("rate", [0.0, 0.01, 3.0, 9.99, 10.0, 45.0, 1e9])
def test_poisson_draws_follow_their_law(rate):
    assert_follows(poisson(rate), stats.poisson(rate))


def test_bad_parameters_give_nan_and_no_endless_loop():
    for draws in (binomial(5.0, 1.5), binomial(np.nan, 0.5), poisson(-1.0), poisson(np.inf)):
        assert np.isnan(draws).all()


def test_a_batch_of_keys_gives_each_key_its_own_draws():
    keys, rates = jax.random.split(KEY, 3), jnp.array([2.0, 500.0])
    draw = jax.jit(lambda key: count_draws.poisson(key, rates, (2,)))
    assert np.array_equal(jax.vmap(draw)(keys), [draw(key) for key in keys])
