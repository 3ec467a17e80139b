"""The exact diffuse start, against statsmodels and against least squares."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import deterministic, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats
from scipy.linalg import block_diag

import gbfilter as gb
from tests.support import KEY

HALF_LOG_2PI = np.log(2 * np.pi) / 2
slow = pytest.mark.slow


def flat(*shape, support=dist.constraints.real):
    return dist.ImproperUniform(support, (), shape)


def level(y, drift=0.5, noise=2.0, start=None):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, drift))
        sample("y", dist.Normal(x, noise), obs=y_t)
        return x, None

    scan(step, sample("x0", start or flat()), y)


def readings(*shape):
    return np.random.default_rng(0).normal(size=shape).cumsum(0)


def differenced(y, drift=0.5, noise=2.0):
    """The diffuse likelihood of a local level is that of its differences."""
    change = np.diff(np.eye(len(y)), axis=0)
    cov = drift**2 * np.eye(len(y) - 1) + noise**2 * change @ change.T
    return stats.multivariate_normal(cov=cov).logpdf(np.diff(y))


def system(name):
    """The transition, its scales, each step's design, the noise's covariance, and the data."""
    if name == "sensors":
        y = readings(12, 3) + 1e6
        y[0], y[1, 1:], y[2, 0], y[6, 1] = np.nan, np.nan, np.nan, np.nan
        design = np.tile([[1.0, 0, 0], [1, 0, 2], [0.5, 0, 1]], (12, 1, 1))
        return (
            block_diag([[1, 1], [0, 1]], 1),
            np.array([0.3, 0.1, 0.2]),
            design,
            np.eye(3) + 0.5,
            y,
        )
    # A trend, a season of four steps, a regressor and a law that starts late.
    cos, sin, y = np.cos(np.pi / 2), np.sin(np.pi / 2), readings(30, 1)
    y[1:4] = np.nan
    design = np.tile([1.0, 0, 1, 0, 1, 0, 0], (30, 1, 1))
    design[:, 0, 5], design[20:, 0, 6] = np.cos(np.arange(30) ** 2), 1
    move = block_diag([[1, 1], [0, 1]], [[cos, sin], [-sin, cos]], -1, 1, 1)
    return move, np.array([0.3, 0.1, 0.2, 0.2, 0.2, 0, 0]), design, np.eye(1), y


def linear(move, scales, cov):
    def model(y, design):
        def step(x, row):
            x = sample("x", dist.Normal(move @ x, scales).to_event(1))
            sample("y", dist.MultivariateNormal(row[1] @ x, cov), obs=row[0])
            return x, None

        scan(step, sample("x0", flat(len(move))), (y, design))

    return model


@slow
@pytest.mark.parametrize("name", ["sensors", "structural"])
def test_it_matches_statsmodels(name):
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    move, scales, design, cov, y = system(name)
    peer = MLEModel(y, len(move), initialization="diffuse")
    peer["transition"], peer["selection"] = move, np.eye(len(move))
    peer["state_cov"], peer["obs_cov"] = np.diag(scales**2), cov
    peer["design"] = np.moveaxis(design, 0, -1).copy()
    peer.ssm.filter_univariate = True
    theirs, flt = peer.ssm.smooth(), gb.Filter(linear(move, scales, cov))
    run, smooth = flt.run(KEY, y, design), flt.smooth(KEY, y, design)
    assert_allclose(run.log_likelihood, theirs.llf_obs.sum() + len(move) * HALF_LOG_2PI, atol=1e-6)
    known = np.isfinite(run.std["x"])
    assert known[-1].all()
    assert not known[0].any()
    assert_allclose(run.mean["x"][known], theirs.filtered_state.T[known], atol=1e-6)
    assert_allclose(run.std["x"][known] ** 2, np.diagonal(theirs.filtered_state_cov)[known])
    assert_allclose(smooth.mean["x"], theirs.smoothed_state.T, atol=1e-6)
    assert_allclose(smooth.std["x"] ** 2, np.diagonal(theirs.smoothed_state_cov), atol=1e-7)


def test_the_nile():
    from statsmodels.datasets import nile

    y = nile.load().data["volume"].to_numpy()
    total = gb.Filter(lambda y: level(y, 1469.1**0.5, 15099**0.5)).log_likelihood(KEY, y)
    assert_allclose(total, -632.5456, atol=1e-4)


def vectorised(y):
    x = sample("x0", flat()) + sample("walk", dist.GaussianRandomWalk(0.5, len(y)))
    sample("y", dist.Normal(x, 2.0), obs=y)


def masked(y):
    level(y, start=dist.Normal(3.0, 0.1).mask(False))


@pytest.mark.parametrize("model", [masked, pytest.param(vectorised, marks=slow)])
def test_other_spellings(model):
    y = readings(8)
    assert_allclose(gb.Filter(model).log_likelihood(KEY, y), differenced(y))


@slow
def test_a_plate_and_many_series():
    def panel(y):
        def step(x, y_t):
            with plate("series", 3):
                x = sample("x", dist.Normal(x, 0.5))
                sample("y", dist.Normal(x, 2.0), obs=y_t)
            return x, None

        with plate("series", 3):
            start = sample("x0", flat())
        scan(step, start, y)

    y = readings(8, 3)
    expected = [differenced(series) for series in y.T]
    assert "independent series" in str(gb.Filter(panel).explain(y))
    assert_allclose(gb.Filter(panel).run(KEY, y).log_likelihood, sum(expected))
    assert_allclose(gb.Filter(level).run_many(KEY, y.T).log_likelihood, expected)
    y[:, 1] = np.nan
    with pytest.warns(UserWarning, match="Series 1") as caught:
        gb.Filter(level).run_many(KEY, y.T)
    assert any("does not determine" in str(x.message) for x in caught)


def regression(y, x):
    beta = sample("beta", flat(x.shape[1]))

    def step(_, row):
        sample("y", dist.Normal(deterministic("fit", row[1] @ beta), 1.0), obs=row[0])
        return None, None

    scan(step, None, (y, x))


@slow
def test_collinear_regressors_are_named_and_leave_the_fit_determined():
    y, a = readings(10), np.linspace(0.1, 3, 10)
    x = np.c_[np.ones(10), a, a / 3 + 0.7, 1e9 * np.cos(a)]
    with pytest.warns(UserWarning, match="does not determine 1 direction of 'beta'"):
        result = gb.Filter(regression).smooth(KEY, y, x)
    basis = np.linalg.qr(x[:, [0, 1, 3]])[0]
    assert np.isinf(result.std["beta"]).tolist() == [True, True, True, False]
    assert_allclose(result.mean["fit"], basis @ basis.T @ y)
    assert_allclose(result.std["fit"], np.linalg.norm(basis, axis=1))
    draws = result.to_arviz(num_draws=2000).posterior
    assert np.isnan(draws["beta"].values[..., :3]).all()
    assert_allclose(draws["fit"].values.std((0, 1)), result.std["fit"], rtol=0.1)


@slow
def test_a_stream_resumes_in_the_diffuse_phase(tmp_path):
    move, scales, design, cov, y = system("sensors")
    flt = gb.Filter(linear(move, scales, cov))
    with pytest.warns(UserWarning, match="2 directions of 'x0'"):
        first = flt.run(KEY, y[:2], design[:2])
    gb.save(first.state, tmp_path / "state")
    rest, whole = (
        flt.resume(gb.load(tmp_path / "state"), y[2:], design[2:]),
        flt.run(KEY, y, design),
    )
    assert_allclose(rest.std["x"], whole.std["x"][2:])
    assert_allclose(rest.mean["x"], whole.mean["x"][2:])


@slow
@pytest.mark.parametrize("divergence", ["robust", gb.KL(0.25)], ids=str)
def test_the_first_reading_is_no_outlier(divergence):
    y, noise = readings(8) + 1e6, 2.0 if divergence == "robust" else 4.0
    y[4] += 100
    result = gb.Filter(level, divergence=divergence).run(KEY, y)
    proper = gb.Filter(lambda y: level(y, start=dist.Normal(1e6, noise)), divergence=divergence)
    assert_allclose(
        result.mean["x"][1:] - y[0], proper.run(KEY, y[1:] - y[0] + 1e6).mean["x"] - 1e6, atol=1e-6
    )


@slow
def test_a_long_series_reaches_the_same_steady_state():
    y = readings(2500)
    y[:120] = y[1000] = np.nan
    proper = gb.Filter(lambda rest: level(rest, start=dist.Normal(0.0, 2.0)))
    expected, result = proper.smooth(KEY, y[121:] - y[120]), gb.Filter(level).smooth(KEY, y)
    assert_allclose(result.log_likelihood, expected.log_likelihood)
    assert_allclose(result.mean["x"][120] - y[120], expected.mean["x0"])
    assert_allclose(result.std["x"][120:], np.r_[expected.std["x0"], expected.std["x"]])


@slow
def test_map_integrates_out_a_flat_start():
    def model(y):
        level(y, sample("drift", flat(support=dist.constraints.positive)), 0.5)

    y = readings(30)
    fit = gb.MAP(model).run(KEY, y)
    best = optimize.minimize_scalar(lambda x: -differenced(y, x, 0.5), bounds=(0.01, 5)).x
    assert fit.keys() == {"drift"}
    assert_allclose(fit["drift"], best, atol=1e-4)
    assert_allclose(fit["x0"], gb.Filter(model, params=fit).smooth(KEY, y).mean["x0"])


@slow
def test_map_integrates_out_the_start_of_a_moving_average_and_returns_its_mean():
    def model(y):
        weight = sample("weight", dist.Uniform(-1.0, 1.0))

        def step(shock, y_t):
            return sample("y", dist.Normal(weight * shock, 1.0), obs=y_t) - weight * shock, None

        scan(step, sample("first", dist.Normal()), y)

    def cov(weight):
        return (1 + weight**2) * np.eye(19) + weight * (np.eye(19, k=1) + np.eye(19, k=-1))

    shocks = np.random.default_rng(1).normal(size=20)
    y = shocks[1:] + 0.5 * shocks[:-1]
    best = optimize.minimize_scalar(
        lambda x: -stats.multivariate_normal(cov=cov(x)).logpdf(y), bounds=(-1, 1)
    ).x
    fit = gb.MAP(model).run(KEY, y)
    assert_allclose(fit["weight"], best, atol=1e-4)
    assert_allclose(fit["first"], best * np.linalg.solve(cov(best), y)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("flt", "reason"),
    [
        (gb.Filter(level, solver=gb.ParticleFilter()), "ParticleFilter has no diffuse start"),
        (gb.Filter(level, solver=gb.UKF()), "UKF has no diffuse start"),
        (gb.Filter(lambda y: level(y, start=flat(support=dist.constraints.positive))), "support"),
        (gb.Filter(lambda y: level(y, jnp.exp(sample("x1", flat())))), "affinely"),
    ],
)
def test_what_cannot_be_integrated_is_refused_by_name(flt, reason):
    with pytest.raises(gb.ModelError, match=f"'x[01]'.*{reason}"):
        flt.run(KEY, readings(5))
