"""What cannot be read is refused, by name."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, level, one_state, plane, walk

Y = np.ones(3)
UNIT = {"q": 1.0, "r": 1.0}


def lax_scan(y):
    jax.lax.scan(lambda x, _: (sample("x", dist.Normal(x, 1.0)), None), 0.0, y)


def nested_scans(y):
    scan(lambda _, y_t: (walk(y), None), None, y)


def random_observation(y):
    walk(y - sample("offset", dist.Normal()))


def random_slope(y):
    slope = sample("slope", dist.Normal())
    one_state(lambda x: dist.Normal(slope * x, 1.0))(y)


def backwards(y):
    scan(lambda x, _: (sample("x", dist.Normal(x, 1.0)), None), 0.0, y, reverse=True)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda y: sample("y", dist.Normal(), obs=y), "'y' have no order in time"),
        (lax_scan, "'x' is inside a JAX transformation"),
        (nested_scans, "sites 'x', 'y' is nested.*flatten"),
        (
            one_state(lambda x: scan(lambda x, _: (sample("z", dist.Normal(x)), None), x, Y)),
            "'z' is nested.*one array",
        ),
        (one_state(lambda x: scan(lambda x, _: (x, None), x, Y)), "no sites is nested"),
        (backwards, "reverse"),
        (random_observation, "'y' observes depends on 'offset'"),
        (random_slope, "No value is given for 'slope'"),
        (level, "No value is given for 'q', 'r'.*params="),
        (one_state(lambda x: dist.Normal(x if x > 0 else -x)), "jnp.where"),
        (one_state(lambda x: dist.Normal(x, jnp.ones(1))), r"starts with shape \(\)"),
    ],
)
def test_program_is_refused(model, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(model).explain(Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": UNIT | {"x00": 1.0}}, "Did you mean 'x0'"),
        ({"params": UNIT | {"x": 1.0}}, "inside the step"),
        ({"params": {"q": -1.0, "r": 1.0}}, "'q'.*outside its site's support"),
        ({"params": {"q": np.nan, "r": 1.0}}, "'q'.*NaN"),
        ({"params": {"q": [1.0, 2.0], "r": 1.0}}, r"'q'.*shape \(2,\)"),
        ({"params": UNIT, "keep": ["xx"]}, "Did you mean 'x'"),
    ],
)
def test_option_is_refused(options, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(level, **options).explain(Y)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (walk, [], "empty"),
        (walk, 1.0, "single number"),
        (walk, None, "neither data nor"),
        (walk, pd.DataFrame({"a": [1.0], "b": ["x"]}), r"Argument 1.*\['b'\]"),
        (walk, (Y, Y[:2]), r"\[2, 3\]"),
        (plane, np.ones((3, 3)), r"'y' expects observations of shape \(2,\)"),
        (plane, Y, r"'y' expects observations of shape \(2,\)"),
    ],
)
def test_data_is_refused(model, data, message):
    with pytest.raises(gb.DataError, match=message):
        gb.Filter(model).run(KEY, data)


@pytest.mark.parametrize(
    ("model", "line"),
    [
        (random_slope, 'slope = sample("slope"'),
        (lax_scan, "jax.lax.scan(lambda"),
        (backwards, "reverse=True)"),
        (one_state(lambda x: dist.Normal(x if x > 0 else -x)), "x if x > 0"),
    ],
)
def test_a_refusal_shows_the_users_line(model, line):
    with pytest.raises(gb.ModelError) as refusal:
        gb.Filter(model).explain(Y)
    assert line in str(refusal.value).partition("test_refusals.py, line ")[2]


@pytest.mark.parametrize(("step", "kept"), [(0, slice(1)), (-1, slice(-1, None))])
def test_one_step_of_a_path_is_refused_with_a_remedy_that_works(step, kept):
    def anchored(y, index):
        x = sample("x", dist.GaussianRandomWalk(1.0, len(y)))
        sample("y", dist.Normal(x, 1.0), obs=y)
        sample("anchor", dist.Normal(x[index], 1.0), obs=y[index])

    with pytest.raises(gb.ModelError, match="'anchor' uses a path, but has no axis of steps"):
        gb.Filter(partial(anchored, index=step)).explain(Y)
    rows = np.r_[np.arange(3), np.arange(3)[kept]]
    covariance = np.minimum.outer(rows, rows) + 1.0 + np.eye(4)
    expected = dist.MultivariateNormal(0.0, covariance).log_prob(Y[rows])
    found = gb.Filter(partial(anchored, index=kept)).log_likelihood(KEY, Y)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_recursion_that_cannot_be_followed_is_told_to_use_a_scan():
    def filled(y):
        x = sample("shocks", dist.Normal().expand([len(y)]))
        x = jax.lax.fori_loop(1, len(y), lambda t, x: x.at[t].add(0.8 * x[t - 1]), x)
        sample("y", dist.Normal(x, 1.0), obs=y)

    with pytest.raises(gb.ModelError, match=r"as far as gbfilter can follow.*carry of a scan"):
        gb.Filter(filled).explain(np.ones(20))
