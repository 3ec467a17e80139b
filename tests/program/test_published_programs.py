"""Ways of writing a program that NumPyro's own examples use."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb
from tests.support import KEY

MOVES, NOTES = np.array([[0.7, 0.3], [0.4, 0.6]]), np.array([[0.1, 0.8], [0.6, 0.3]])


def chorales(music, lengths):
    moves = sample("moves", dist.Dirichlet(jnp.ones((2, 2))).to_event(1))
    notes = sample("notes", dist.Beta(1.0, 1.0).expand([2, 2]).to_event(2))

    def step(carry, chord):
        key, t = carry
        with plate("pieces", len(lengths), dim=-2), handlers.mask(mask=(t < lengths)[:, None]):
            key = sample("key", dist.Categorical(moves[key]))
            with plate("voices", 2, dim=-1):
                sample("chord", dist.Bernoulli(notes[key[:, 0]]), obs=chord)
        return (key, t + 1), None

    scan(step, (jnp.zeros((len(lengths), 1), jnp.int32), 0), music)


@pytest.mark.filterwarnings("error::UserWarning")
def test_sequences_of_different_lengths_are_masked():
    music, lengths = np.random.default_rng(0).integers(2, size=(4, 2, 2)), np.array([4, 2])
    expected = 1.0
    for piece, length in enumerate(lengths):
        expected *= sum(
            MOVES[[0, *keys[:-1]], keys].prod()
            * stats.bernoulli.pmf(music[:length, piece], NOTES[keys]).prod()
            for keys in map(list, itertools.product((0, 1), repeat=length))
        )
    flt = gb.Filter(chorales, params={"moves": MOVES, "notes": NOTES})
    assert_allclose(flt.log_likelihood(KEY, music, lengths), np.log(expected))


def test_a_hierarchy_of_betas_has_no_time():
    def batting(hits):
        skill = sample("skill", dist.Uniform())
        with plate("players", len(hits)):
            chance = sample("chance", dist.Beta(9 * skill, 9 - 9 * skill * jnp.ones(len(hits))))
            sample("hits", dist.Binomial(20, chance), obs=hits)

    with pytest.raises(gb.ModelError, match="no order in time"):
        gb.Filter(batting).explain([3, 7, 5])


@pytest.mark.slow
def test_a_path_may_be_observed_through_a_beta():
    shape = (3, 2)

    def shares(x):
        return dist.Beta(jnp.exp(x), 2.0)

    def whole(y):
        x = sample("x", dist.Normal().expand(shape)).cumsum(0)
        sample("y", shares(x), obs=y)

    def stepwise(y):
        def step(x, y_t):
            x = sample("x", dist.Normal(x))
            sample("y", shares(x), obs=y_t)
            return x, None

        scan(step, jnp.zeros(shape[1:]), y)

    y = np.random.default_rng(0).uniform(size=shape)
    found = [gb.Filter(m, solver=gb.Laplace()).log_likelihood(KEY, y) for m in (whole, stepwise)]
    assert_allclose(*found, rtol=1e-6)


def moving_average(y, future, window=lambda y, t: y[t] - jnp.where(t >= 2, y[t - 2], 0.0)):
    def step(total, t):
        sample("y", dist.Normal(deterministic("level", total / 2)))
        return total + window(y, t), None

    with handlers.condition(data={"y": y[1:]}):
        scan(step, y[0], jnp.arange(1, len(y) + future))


SALES = np.array([1.0, 4.0, 2.0, 8.0])


def test_a_forecast_that_reads_past_its_data_gets_what_numpyro_gets_and_a_warning():
    with pytest.warns(gb.FilterWarning, match=r"past the end of the data of 'y'.*from step 4"):
        found = gb.Filter(moving_average).run(KEY, SALES, 3).mean["level"]
    trace = handlers.trace(handlers.seed(moving_average, KEY)).get_trace(jnp.array(SALES), 3)
    assert_allclose(found, trace["level"]["value"])


def test_a_read_past_the_data_that_is_discarded_gets_no_warning():
    def window(y, t):
        return jax.lax.select(t < len(y), y[t], 0.0)

    found = gb.Filter(moving_average).run(KEY, SALES, 2, window).mean["level"]
    assert_allclose(found, np.array([1, 5, 7, 15, 15]) / 2)
