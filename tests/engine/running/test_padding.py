"""A padded run gives what an unpadded one does, and series of many lengths share its code."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from gbfilter.engine.running import one_series
from tests.support import KEY, compilations, series, walk


def with_statistics_of_the_series(y):
    def step(x, row):
        x = numpyro.sample("x", dist.Normal(0.9 * x + jnp.sin(row[0]), 1.0))
        numpyro.sample("y", dist.Normal(x, jnp.sqrt(jnp.sum(y**2))), obs=row[1])
        return x, x

    start = numpyro.sample("x0", dist.Normal(y[0], 1.0))
    _, path = scan(step, start, (jnp.arange(len(y)), y))
    numpyro.deterministic("total", path.sum())


def with_a_counter(y):
    def step(carry, _):
        x = numpyro.sample("x", dist.Normal(carry[0], 1.0))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=jnp.asarray(y)[carry[1]])
        return (x, carry[1] + 1), None

    scan(step, (0.0, 0), None, length=len(y))


def vectorised(y):
    x = numpyro.sample("x", dist.GaussianRandomWalk(0.5, len(y)))
    numpyro.sample("y", dist.Normal(x, 1.0), obs=y)


def with_the_last_row_and_the_length(y):
    def step(x, t):
        x = numpyro.sample("x", dist.Normal(x + jnp.asarray(y)[t - 1], 1 / len(y)))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=jnp.asarray(y)[t])
        return x, None

    scan(step, 0.0, jnp.arange(len(y)))


SHARING = [with_statistics_of_the_series, with_a_counter, vectorised]


def numbers(result):
    return [result.mean, result.std, result.predicted_mean, result.diagnostics, result.observed]


@pytest.mark.parametrize(
    ("model", "solver"),
    [(x, None) for x in (*SHARING, with_the_last_row_and_the_length)]
    + [(walk, gb.ParticleFilter(500))],
)
def test_results_do_not_depend_on_the_padding(model, solver, monkeypatch):
    flt, y, lengths = gb.Filter(model, solver=solver), series(7), []
    execute = one_series._execute

    def watched(fn, job, progress_bar):
        lengths.append(job.model.length)
        return execute(fn, job, progress_bar)

    monkeypatch.setattr(one_series, "_execute", watched)
    padded = flt.smooth(KEY, y)
    monkeypatch.setattr("gbfilter.program.splitting.padding._LENGTHS", ())
    for ours, theirs in zip(numbers(padded), numbers(flt.smooth(KEY, y)), strict=True):
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-12, 1e-12), dict(ours), dict(theirs))
    assert lengths == [128, 7]


@pytest.mark.parametrize("model", SHARING)
def test_another_length_compiles_nothing(model):
    flt = gb.Filter(model)
    flt.smooth(KEY, series(7))
    with compilations() as compiled:
        lengths = [len(flt.smooth(KEY, series(n)).mean["x"]) for n in (8, 99)]
    assert (compiled, lengths) == ([], [8, 99])


def test_the_likelihood_stops_at_the_true_length():
    y = series(5)
    covariance = 0.25 * np.minimum.outer(*2 * [np.arange(1, 6)]) + np.eye(5)
    expected = -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1])
    assert_allclose(gb.Filter(vectorised).log_likelihood(KEY, y), expected / 2)
