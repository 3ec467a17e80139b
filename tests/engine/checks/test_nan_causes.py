"""No wrong number comes back in silence."""

from contextlib import nullcontext

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, one_state, walk


def driven(y, push):
    def step(x, row):
        x = sample("x", dist.Normal(x + row[1], 1.0))
        sample("y", dist.Normal(x, 1.0), obs=row[0])
        return x, None

    scan(step, 0.0, (y, push))


def indefinite(x):
    return dist.MultivariateNormal(x * jnp.ones(2), jnp.array([[1.0, 2.0], [2.0, 1.0]]))


@pytest.mark.parametrize(
    ("model", "args", "error", "message"),
    [
        (walk, ([1, np.inf, 3],), gb.DataError, "'y' is given an infinite observation at step 1"),
        (walk, ([1, 2, 3], -1.0), gb.ModelError, "'x' has an invalid spread at step 1"),
        (
            one_state(observe=indefinite),
            (np.ones((3, 2)),),
            gb.ModelError,
            "'y' has an invalid spread",
        ),
        (
            one_state(observe=lambda x: dist.Poisson(jnp.exp(x))),
            ([1, None, -2],),
            gb.DataError,
            "'y'.*outside its distribution's support at step 2",
        ),
        (
            one_state(observe=lambda x: dist.Binomial(3, logits=x)),
            ([3, 4],),
            gb.DataError,
            "support at step 1",
        ),
        (driven, ([1, 2, 3], [0, 0, None]), gb.DataError, "'x' gets NaN.*at step 2"),
        (
            one_state(observe=lambda x: dist.Dirichlet(jnp.exp(x) + jnp.ones(2))),
            ([[0.5, None]],),
            gb.DataError,
            "'y' is only partly observed at step 0",
        ),
    ],
)
def test_bad_input_is_named_before_the_filter_compiles(model, args, error, message, monkeypatch):
    monkeypatch.delattr("gbfilter.engine.running.one_series._execute")
    with pytest.raises(error, match=message):
        gb.Filter(model).run(KEY, *args)


def test_the_likelihood_alone_is_checked_too():
    with pytest.raises(gb.DataError, match="infinite"):
        gb.Filter(walk).log_likelihood(KEY, [1, np.inf, 3])


def test_a_run_that_breaks_keeps_what_came_before():
    model = one_state(lambda x: dist.Normal(jnp.log(x), 0.01), start=2.0)
    with pytest.warns(gb.FilterWarning, match="'x' is not finite at step 2") as caught:
        result = gb.Filter(model, solver=gb.ParticleFilter(100)).run(KEY, np.zeros(4))
    assert caught[0].filename == __file__
    assert np.isfinite(result.mean["x"][:2]).all()


def test_data_that_a_noiseless_model_rules_out():
    with pytest.warns(gb.FilterWarning, match="step 2 has log density -inf"):
        gb.Filter(walk).run(KEY, [1.0, 1.0, 2.0], 0.0, 0.0)


@pytest.mark.parametrize("y", [[2], [None, None]])
def test_a_single_row_and_no_data_at_all_simply_work(y):
    with nullcontext() if y[0] else pytest.warns(gb.FilterWarning, match="no readings"):
        result = gb.Filter(walk).run(KEY, y)
    assert [result.mean["x"][-1], result.std["x"][-1] ** 2] == pytest.approx(
        [1, 0.5] if y[0] else [0, 2]
    )
