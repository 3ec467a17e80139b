"""Terms, masks and reads at the edges of the time loop."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy.stats import norm

import gbfilter as gb
from tests.support import KEY, assert_solved_exactly, assert_splits, one_state, series, walk


def autoregression(y, seen=True):
    def step(last, y_t):
        return sample("y", dist.Normal(0.6 * last, 0.5), obs=y_t), None

    scan(step, sample("y0", dist.Normal(0.0, 0.625).mask(seen), obs=y[0]), y[1:])


def test_a_term_that_no_draw_reaches_counts_in_the_likelihood():
    y, flt = series(6), gb.Filter(autoregression)
    expected = norm.logpdf(y[0], 0, 0.625) + norm.logpdf(y[1:], 0.6 * y[:-1], 0.5).sum()
    result = flt.run(KEY, y)
    assert_allclose(result.log_likelihood, expected)
    assert_allclose(result.diagnostics["log_predictive"].sum(), expected)
    assert_allclose(flt.log_likelihood(KEY, y), expected)
    with jax.enable_x64(True):
        assert_allclose(log_density(gb.marginalize(flt), (y,), {}, {})[0], expected)


def test_a_scaled_path_has_the_likelihood_of_the_same_scan():
    def vectorised(y):
        x = sample("x", dist.GaussianRandomWalk(1.0, len(y)))
        with handlers.scale(scale=2.0):
            sample("y", dist.Normal(x), obs=y)

    def step(x, y_t):
        x = sample("x", dist.Normal(x))
        with handlers.scale(scale=2.0):
            sample("y", dist.Normal(x), obs=y_t)
        return x, None

    y = series(6, gaps=[2])
    expected = gb.Filter(lambda y: scan(step, 0.0, y)).log_likelihood(KEY, y)
    assert_allclose(gb.Filter(vectorised).run(KEY, y).log_likelihood, expected)
    assert_splits(gb.Filter(vectorised), [2], y)


def test_a_stream_counts_a_constant_once():
    assert_splits(gb.Filter(lambda y: (factor("penalty", -2.0), walk(y))), [2], series(4))


@pytest.mark.parametrize(("first", "seen"), [(np.nan, True), (-999.0, np.array(False))])
def test_a_missing_first_reading_cannot_be_fed_back(first, seen):
    with pytest.raises(gb.DataError, match=r"initial carry holds NaN|gets NaN"):
        gb.Filter(autoregression).run(KEY, [first, 1.0, 2.0], seen)


def test_a_masked_draw_under_an_unmasked_reading_is_refused():
    with pytest.raises(gb.ModelError, match="'x' is masked"):
        gb.Filter(one_state(lambda x: dist.Normal(x).mask(jnp.array(False)))).explain(series(3))


def test_a_plate_may_index_by_a_discrete_state():
    moves, means = jnp.array([[0.75, 0.25], [0.5, 0.5]]), jnp.array([-1.0, 1.0])

    def step(z, y_t):
        z = sample("z", dist.Categorical(moves[z]))
        sample("y", dist.Normal(means[z]), obs=y_t)
        return z, None

    y = series(5, 3)
    panel = gb.Filter(lambda y: scan(plate("series", 3)(step), jnp.zeros(3, int), y)).run(KEY, y)
    each = [gb.Filter(lambda y: scan(step, 0, y)).run(KEY, column) for column in y.T]
    assert_allclose(panel.mean["z"].T, [result.mean["z"] for result in each])


def test_a_plate_may_index_by_the_season():
    def panel(y):
        with plate("series", 3):
            season = sample("season", dist.Normal().expand([2]).to_event(1))

        def step(carry, y_t):
            x, t = carry
            with plate("series", 3):
                x = sample("x", dist.Normal(x, 0.3))
                sample("y", dist.Normal(x + season[:, t % 2], 0.8), obs=y_t)
            return (x, t + 1), None

        scan(step, (jnp.zeros(3), 0), y)

    assert_solved_exactly(panel, series(4, 3))


def test_a_path_may_drive_ordered_categories():
    def observe(x):
        return dist.OrderedLogistic(x, jnp.array([-1.0, 1.0]))

    def vectorised(y):
        sample("y", observe(sample("x", dist.GaussianRandomWalk(1.0, len(y)))), obs=y)

    y = np.array([0, 2, 1, 2])
    means = [gb.Filter(m).run(KEY, y).mean["x"] for m in (vectorised, one_state(observe=observe))]
    assert_allclose(*means, atol=0.08)


@pytest.mark.parametrize(
    ("seen", "remedy"),
    [
        (
            lambda x: jnp.exp(x[jnp.array([0, 2, 3, 5])])[jnp.array([0, 2, 3])],
            "Index the path once",
        ),
        (lambda x: jnp.interp(x, jnp.arange(3.0), jnp.ones(3))[:3], "inside the step"),
    ],
)
def test_a_path_that_cannot_be_followed_gets_its_own_remedy(seen, remedy):
    def model(y):
        sample("y", dist.Normal(seen(sample("x", dist.GaussianRandomWalk(1.0, 6)))), obs=y)

    with pytest.raises(gb.ModelError, match=remedy):
        gb.Filter(model).explain(series(3))
