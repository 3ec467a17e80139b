"""A Python loop with a site for each step is solved as the scan that it stands for."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import deterministic, sample

import gbfilter as gb
from tests.log_joint import assert_smoothed_exactly
from tests.support import KEY, level, quick_for, series, walk

Y = series(6, gaps=[2])


def from_a_number(y):
    x = 0.0
    for t in range(len(y)):
        x = sample(f"x_{t}", dist.Normal(0.9 * x + 0.1 * t, 0.5))
        sample(f"y_{t}", dist.Normal(x), obs=y[t])


def two_lags_and_a_coefficient(y):
    xs, slope = [sample("older", dist.Normal()), 1.0], sample("slope", dist.Normal())
    for t in range(len(y)):
        xs.append(sample(f"x[{t}]", dist.Normal(0.5 * xs[-1] - 0.3 * xs[-2] + slope * t, 0.5)))
        sample(f"y[{t}]", dist.Normal(xs[-1]), obs=y[t])


def noncentred_and_observed_afterwards(y):
    xs = [sample("start", dist.Normal())]
    for t in range(1, len(y)):
        xs.append(xs[-1] + 0.4 * sample(f"shock{t}", dist.Normal()))
    sample("y", dist.Normal(deterministic("path", jnp.stack(xs))), obs=y)


def first_step_apart(y):
    x = sample("x_0", dist.Normal(jnp.zeros(2), 3.0))
    sample("y_0", dist.Normal(x.sum()), obs=y[0])
    for t in range(1, len(y)):
        x = sample(f"x_{t}", dist.Normal(x[::-1], 0.5))
        sample(f"y_{t}", dist.Normal(x.sum()), obs=y[t])


LOOPS = [
    from_a_number,
    two_lags_and_a_coefficient,
    noncentred_and_observed_afterwards,
    first_step_apart,
]


@pytest.mark.parametrize("model", quick_for(LOOPS, LOOPS[:2].__contains__))
def test_a_loop_matches_the_log_density(model):
    assert_smoothed_exactly(model, Y)


def looped(y, q=1.0, r=1.0, x=0.0):
    for t in range(len(y)):
        x = sample(f"x_{t}", dist.Normal(x, q))
        sample(f"y_{t}", dist.Normal(x, r), obs=y[t])


def test_a_loop_is_filtered_and_forecast_step_by_step():
    ours, theirs = gb.Filter(looped), gb.Filter(walk)
    result, expected = ours.run(KEY, Y), theirs.run(KEY, Y)
    assert_allclose([result.mean[f"x_{t}"] for t in range(6)], expected.mean["x"])
    assert_allclose(result.predicted_std["y"], expected.predicted_std["y"])
    assert_allclose(ours.forecast(KEY, 2, Y).std["y"], theirs.forecast(KEY, 2, Y).std["y"])


@pytest.mark.slow
def test_a_loop_is_fitted_with_its_states_integrated_out():
    def model(y):
        scales = [sample(name, dist.HalfNormal(1.0)) for name in "qr"]
        looped(y, *scales, sample("x0", dist.Normal()))

    y = series(12).cumsum() + series(12, seed=1)
    ours, theirs = (gb.MAP(program).run(KEY, y) for program in (model, level))
    assert ours.keys() == {"q", "r"}
    assert_allclose([ours["q"], ours["r"]], [theirs["q"], theirs["r"]], atol=1e-4)


def test_a_loop_that_changes_its_step_is_refused():
    def model(y):
        x = 0.0
        for t in range(len(y)):
            x = sample(f"x_{t}", dist.Normal(x if t < 8 else jnp.sin(x)))
            sample(f"y_{t}", dist.Normal(x), obs=y[t])

    with pytest.raises(gb.ModelError, match="'x_11' does not compute the same at every pass"):
        gb.Filter(model).explain(np.ones(12))
