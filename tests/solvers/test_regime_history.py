"""A carry that holds the last few regimes, against statsmodels' switching autoregression."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

import gbfilter as gb

KEY = jax.random.key(0)
SHIFTS = {
    "append": lambda new, old: jnp.append(new, old[:-1]),
    "roll": lambda new, old: jnp.roll(old, 1).at[0].set(new),
    "set": lambda new, old: old.at[1:].set(old[:-1]).at[0].set(new),
    "tuple": lambda new, old: (new, *old[:-1]),
}


def hamilton(y, parameters, shift):
    """The parameters are in statsmodels' order, and the history starts out stationary."""
    stay, enter, low, high, variance, *phi = parameters
    moves, means = jnp.array([[stay, 1 - stay], [enter, 1 - enter]]), jnp.array([low, high])
    probs, history = jnp.array([enter, 1 - stay]) / (enter + 1 - stay), ()
    for lag in range(len(phi)):
        history = (numpyro.sample(f"start{lag}", dist.Categorical(probs)), *history)
        probs = moves[history[0]]

    def step(carry, y_t):
        regimes, past = carry
        regime = numpyro.sample("regime", dist.Categorical(moves[regimes[0]]))
        mean = means[regime] + jnp.array(phi) @ (past - means[jnp.asarray(regimes)])
        y_t = numpyro.sample("y", dist.Normal(mean, variance**0.5), obs=y_t)
        return (SHIFTS[shift](regime, regimes), jnp.append(y_t, past[:-1])), None

    history = history if shift == "tuple" else jnp.stack(history)
    scan(step, (history, y[: len(phi)][::-1]), y[len(phi) :])


def checked_against_statsmodels(y, parameters, shift):
    peer = MarkovAutoregression(y, 2, order=len(parameters) - 5, switching_ar=False)
    expected, flt = peer.smooth(parameters), gb.Filter(lambda y: hamilton(y, parameters, shift))
    assert flt.explain(y).exact
    result = flt.smooth(KEY, y)
    assert_allclose(result.log_likelihood, expected.llf, rtol=1e-9)
    assert_allclose(
        result.mean["regime"], expected.smoothed_marginal_probabilities[:, 1], atol=1e-9
    )
    return result


@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")  # the data is in a test file
def test_hamiltons_business_cycle():
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    parameters = [0.754673, 0.095915, -0.358811, 1.163516, np.exp(-0.262658) ** 2]
    parameters += [0.013486, -0.057521, -0.246983, -0.212923]
    result = checked_against_statsmodels(np.array(rgnp), parameters, "append")
    assert_allclose(result.log_likelihood, -181.26339, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shift", ["roll", "set", "tuple"])
def test_any_way_of_shifting_the_history(shift):
    y = np.random.default_rng(0).normal(np.repeat([-1.0, 1.5, -1.0], 8))
    result = checked_against_statsmodels(y, [0.8, 0.3, -1.0, 1.5, 0.9, 0.5, -0.25, 0.1], shift)
    with pytest.warns(gb.FilterWarning, match="earlier readings only"):
        paths = np.asarray(result.to_arviz(2000).posterior["regime"])
    assert_allclose(paths.mean((0, 1)), result.mean["regime"], atol=0.04)


def test_a_history_that_keeps_one_entry_for_ever_is_no_finite_chain():
    def model(y):
        def step(regimes, y_t):
            regime = numpyro.sample("regime", dist.Bernoulli(0.5))
            numpyro.sample("y", dist.Normal(regimes.sum(), 1.0), obs=y_t)
            return jnp.append(regime, regimes[0] + regimes[1]), None

        scan(step, jnp.zeros(2, int), y)

    assert not gb.Filter(model).explain(np.zeros(4)).exact
