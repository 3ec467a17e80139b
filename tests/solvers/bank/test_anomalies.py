"""`Anomalies` against every history of events written out, and on series with known events."""

import itertools
import pickle
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy.special import logsumexp, softmax

import gbfilter as gb
from tests.support import KEY, assert_splits, one_state, series, walk

slow = pytest.mark.slow
STEPS, DRIFT = 120, 0.1
MODEL = partial(walk, q=DRIFT, first=10.0)
FILTER = gb.Filter(MODEL, noise=gb.Anomalies())


def with_events(seed=0):
    """An outlier at 20, a burst from 40 to 44 and a shift at 70."""
    y = series(STEPS, seed=seed)
    y[20] -= 25
    y[40:45] += 30
    y[70:] += 15
    return y


def listed(result, threshold=0.5):
    return list(result.anomalies(threshold)[["kind", "site"]].itertuples(name=None))


EVENTS = [(t, "outlier", "y") for t in (20, *range(40, 45))] + [(70, "shift", "x")]


@cache
def every_history(*y):
    """The log likelihood, the level's mean and sd, and the chance of a shift, given all of `y`."""
    steps, unit = len(y), np.hypot(1, DRIFT)
    changes = [("none", 0), ("on", 0), *itertools.product(("shift", "burst"), (6, 40))]
    after = np.tri(steps)
    log_priors, levels, errors, shifted = [], [], [], []
    for history in itertools.product(changes, repeat=steps):
        counts = {"none": 100.0, "shift": 0.2, "burst": 0.2}
        on, ended, burst, chance, offsets = 2.0, 2.0, None, 1.0, np.zeros((steps, steps))
        for t, (kind, size) in enumerate(history):
            stays = 0 if burst is None else on / (on + ended)
            if kind == "on":
                chance, on = chance * stays, on + 1
            else:
                chance *= (1 - stays) * counts[kind] / sum(counts.values()) / (2 if size else 1)
                counts[kind], ended = counts[kind] + 1, ended + (burst is not None)
                burst = (t, size) if kind == "burst" else None
            if burst:
                offsets[t, burst[0]] = burst[1] * unit
        if chance:
            jumps = np.array([size * unit * (kind == "shift") for kind, size in history])
            log_priors.append(np.log(chance))
            levels.append(after * (jumps**2 + DRIFT**2) @ after.T + 9)
            errors.append(offsets @ offsets.T + np.eye(steps))
            shifted.append(jumps > 0)
    sizes = np.array(list(itertools.product((0, 6, 40), repeat=steps)))
    earlier = (sizes > 0).cumsum(1) - (sizes > 0)
    rates = (1 + earlier) / (101 + np.arange(steps))
    log_outliers = np.log(np.where(sizes > 0, rates / 2, 1 - rates)).sum(1)
    level = np.array(levels)[:, None]
    total = level + np.array(errors)[:, None] + (sizes * unit)[:, None] ** 2 * np.eye(steps)
    precision = np.linalg.inv(total)
    log_joint = np.add.outer(log_priors, log_outliers)
    log_joint -= (np.linalg.slogdet(2 * np.pi * total)[1] + precision @ y @ y) / 2
    weights, means = softmax(log_joint), level @ precision @ y
    variances = np.einsum("...ii->...i", level - level @ precision @ level)
    mean, square = (np.tensordot(weights, x, 2) for x in (means, variances + means**2))
    return logsumexp(log_joint), mean, np.sqrt(square - mean**2), weights.sum(1) @ shifted


def from_a_start(y):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, DRIFT))
        sample("y", dist.Normal(x), obs=y_t)
        return x, None

    scan(step, sample("start", dist.Normal(0.0, 3.0)), y)


SHORT = [(0.5, -0.3, 12.0, 0.2), (0.0, 14.0, 15.0, 13.5), (9.0, 0.0, 0.5, -0.5), (0, 1, 4, 4.5)]


@slow
@pytest.mark.parametrize("y", SHORT)
def test_the_filter_and_its_reference_match_every_history_written_out(y):
    evidence, mean, std, shift = every_history(*y)
    flt, y = gb.Filter(from_a_start, noise=gb.Anomalies()), np.array(y, float)
    for result in (flt.smooth(KEY, y), flt.reference(KEY, y, smooth=True, max_particles=4096)):
        assert_allclose(result.log_likelihood, evidence, atol=0.1)
        assert_allclose((result.mean["x"] - mean) / std, 0, atol=0.1)
        assert_allclose(result.std["x"], std, rtol=0.15)
        assert_allclose(result.diagnostics["shift"], shift, atol=0.04)


def test_each_event_is_listed_with_its_date_and_size_and_is_drawn():
    dates = pd.date_range("2024-01-01", periods=STEPS)
    result = FILTER.smooth(KEY, pd.Series(with_events(), dates))
    found = pickle.loads(pickle.dumps(result)).anomalies()
    assert listed(result) == [(dates[t], *rest) for t, *rest in EVENTS]
    assert found["probability"].min() > 0.95
    assert_allclose(found["size"], [-25, *[30] * 5, 15], atol=2.5)
    assert np.abs(result.mean["x"] - 15 * (np.arange(STEPS) >= 70)).max() < 1
    labels = {line.get_label(): line for line in result.plot().lines}
    assert np.sum(~np.isnan(labels["outlier"].get_ydata())) == 6
    assert labels["shift"].get_xdata()[0] == dates[70]


@settings(max_examples=10)
@given(st.floats(1e2, 1e12), st.booleans())
def test_a_reading_of_any_size_is_one_outlier_and_a_jump_one_shift(size, lasts):
    y = series(STEPS)
    y[60 : None if lasts else 61] -= size
    assert listed(FILTER.smooth(KEY, y)) == [(60, *(("shift", "x") if lasts else ("outlier", "y")))]


@slow
def test_clean_data_costs_nothing():
    y = series(STEPS, gaps=[3, 50, 51])
    y += DRIFT * series(STEPS, seed=1).cumsum()
    ours, plain = FILTER.smooth(KEY, y), gb.Filter(MODEL).smooth(KEY, y)
    assert ours.anomalies().empty
    assert_allclose(ours.mean["x"], plain.mean["x"], atol=0.1)
    assert_allclose(ours.std["x"][5:], plain.std["x"][5:], rtol=0.15)


@slow
def test_nothing_depends_on_units():
    def scaled(unit):
        flt = gb.Filter(walk, noise=gb.Anomalies())
        return flt.smooth(KEY, unit * with_events(), *unit * np.array([DRIFT, 1, 10]))

    for unit in (1e-9, 1e9):
        assert_allclose(scaled(unit).mean["x"] / unit, scaled(1.0).mean["x"], atol=1e-7)


@slow
def test_streams_batches_forecasts_and_paths(tmp_path):
    y = with_events()
    last = assert_splits(FILTER, [42, 71], y)
    gb.save(FILTER.run(KEY, y[:71]).state, tmp_path / "state")
    assert_allclose(FILTER.resume(gb.load(tmp_path / "state"), y[71:]).mean["x"], last.mean["x"])
    many = FILTER.run_many(KEY, np.stack([y, series(STEPS)]))
    assert_allclose(many.mean["x"][0, -1], last.mean["x"][-1])
    assert list(many.anomalies().index) == [(0, t) for t, *_ in EVENTS]
    ahead = FILTER.forecast(KEY, 3, y)
    assert_allclose(ahead.std["y"] ** 2, last.std["x"][-1] ** 2 + DRIFT**2 * np.r_[1:4] + 1, 1e-3)
    smoothed = FILTER.smooth(KEY, y)
    # At the outlier a sixth of the variance comes from one path in 25,000, which follows it.
    paths = smoothed.to_arviz(100_000).posterior["x"].values.reshape(-1, STEPS)
    assert_allclose(paths.mean(0), smoothed.mean["x"], atol=0.04)
    assert_allclose(paths.std(0), smoothed.std["x"], rtol=0.15)
    assert_allclose(np.diff(paths[:, 80:]).std(), DRIFT, rtol=0.1)


@slow
def test_the_reference_measures_the_pruning():
    y = with_events()[10:80]
    reference, result = FILTER.reference(KEY, y, max_particles=4096), FILTER.run(KEY, y)
    assert reference.trusted
    assert_allclose(result.log_likelihood, reference.log_likelihood, atol=0.3)
    assert_allclose((result.mean["x"] - reference.mean["x"]) / reference.std["x"], 0, atol=0.15)


def trend(y, start):
    def step(carry, y_t):
        slope = sample("slope", dist.Normal(carry[1], 0.001))
        level = sample("level", dist.Normal(carry[0] + slope, 0.01))
        sample("y", dist.Normal(level), obs=y_t)
        return jnp.array([level, slope]), None

    scan(step, sample("start", start), y)


@slow
def test_a_slope_may_change_and_a_start_be_vague_or_flat():
    time = np.arange(STEPS)
    y = 5000 + series(STEPS) + 0.6 * np.maximum(time - 40, 0) - 12 * (time >= 90)
    starts = dist.Normal(jnp.zeros(2), 1e8), dist.ImproperUniform(dist.constraints.real, (), (2,))
    vague, flat = (
        gb.Filter(partial(trend, start=x), noise=gb.Anomalies()).smooth(KEY, y) for x in starts
    )
    found = flat.anomalies()
    assert list(found["site"]) == ["slope", "level"]
    assert_allclose(found.index, [41, 90], atol=2)
    assert_allclose(found["size"], [0.6, -12], rtol=0.15)
    assert_allclose(flat.mean["level"], vague.mean["level"], atol=0.05)
    assert_allclose(flat.std["start"], vague.std["start"], rtol=0.05)
    assert_allclose(flat.log_likelihood, vague.log_likelihood + np.log(2e16 * np.pi), atol=0.1)


@slow
def test_some_sensors_may_be_wrong_while_the_others_count():
    level = DRIFT * series(STEPS, seed=1).cumsum() + 10 * (np.arange(STEPS) >= 70)
    clean = level[:, None] + series(STEPS, 4, gaps=[(5, 1)])
    errors = np.zeros_like(clean)
    errors[20, 0], errors[30, 1:3], errors[50:58, 3], errors[70, 2] = 20, (-30, 15), 12, -40
    flt = gb.Filter(partial(walk, q=DRIFT, r=np.ones(4)), noise=gb.Anomalies())
    result = flt.smooth(KEY, clean + errors)
    expected = {(t, "outlier", f"y[{i}]") for t, i in np.argwhere(errors)} | {(70, "shift", "x")}
    assert set(listed(result, 0.99)) == expected
    assert np.std(result.mean["x"] - level) < 0.2
    part = (clean + errors)[26:34]
    reference = flt.reference(KEY, part, max_particles=1024)
    assert_allclose(flt.log_likelihood(KEY, part), reference.log_likelihood, atol=0.3)


@slow
def test_each_series_of_a_plate_has_its_own_events():
    def model(y):
        def step(x, y_t):
            with plate("wells", 2):
                x = sample("x", dist.Normal(x, DRIFT))
                sample("y", dist.Normal(x), obs=y_t)
            return x, None

        scan(step, jnp.zeros(2), y)

    result = gb.Filter(model, noise=gb.Anomalies()).smooth(KEY, np.c_[series(STEPS), with_events()])
    assert listed(result) == [(t, kind, f"{site}[1]") for t, kind, site in EVENTS]


@slow
def test_an_autoregression_does_not_feed_back_an_outlier_but_follows_a_shock():
    def model(y):
        def step(last, y_t):
            return sample("y", dist.Normal(0.9 * last), obs=y_t), None

        scan(step, 0.0, y)

    shocks = series(STEPS) + 20 * (np.arange(STEPS) == 80)
    clean = np.array(list(itertools.accumulate(shocks, lambda last, x: 0.9 * last + x)))
    result = gb.Filter(model, noise=gb.Anomalies()).smooth(
        KEY, clean + 30 * (np.arange(STEPS) == 30)
    )
    assert listed(result) == [(30, "outlier", "y"), (80, "shift", "y")]
    assert abs(result.predicted_mean["y"][31] - 0.9 * clean[30]) < 0.9 * 30 / 4
    assert_allclose(result.predicted_mean["y"][90], 0.9 * clean[89], atol=0.1)


@slow
def test_a_nonlinear_sensor_and_its_reference():
    model = one_state(
        lambda x: dist.Normal(x, DRIFT), lambda x: dist.Normal(x + jnp.sin(x / 3) / 2)
    )
    flt, y = gb.Filter(model, noise=gb.Anomalies()), with_events()
    assert listed(flt.smooth(KEY, y)) == EVENTS
    reference = flt.reference(KEY, y[15:30], max_particles=4096)
    assert_allclose(flt.log_likelihood(KEY, y[15:30]), reference.log_likelihood, atol=0.2)


@slow
def test_a_nonlinear_step_under_the_extended_filter():
    model = one_state(lambda x: dist.Normal(x - jnp.tanh(x) / 100, DRIFT))
    flt = gb.Filter(model, solver=gb.GaussianSum(component=gb.EKF()), noise=gb.Anomalies())
    assert listed(flt.smooth(KEY, with_events())) == EVENTS


FITTED = partial(gb.models.local_level, drift=dist.HalfNormal(1.0), noise=dist.HalfNormal(3.0))


@slow
def test_a_fit_sees_through_anomalies_and_does_not_collapse_on_rounded_or_stepwise_data():
    fit, level = (
        gb.MAP(gb.Filter(FITTED, noise=gb.Anomalies())),
        0.3 * series(STEPS, seed=3).cumsum(),
    )
    params = fit.run(KEY, with_events() + level)
    assert_allclose([params["drift"], params["noise"]], [0.3, 1], atol=0.2)
    rounded = np.round(0.3 * (series(STEPS) + level))
    held = np.repeat(series(STEPS // 4).cumsum(), 4)
    for y in (rounded, held):
        flt = gb.Filter(FITTED, noise=gb.Anomalies(), params=fit.run(KEY, y))
        result = flt.smooth(KEY, y)
        assert np.median(result.predicted_std["y"]) > 0.05
        assert np.sum(result.anomalies()["kind"] == "shift") < 10


@slow
def test_the_gradient_matches_differences():
    def score(noise):
        return gb.Filter(walk, noise=gb.Anomalies()).log_likelihood(
            KEY, with_events(), DRIFT, noise
        )

    with jax.enable_x64(True):
        slope = jax.grad(score)(1.2)
    assert_allclose(slope, (score(1.2 + 1e-7) - score(1.2 - 1e-7)) / 2e-7, rtol=1e-5)


def test_noise_that_is_far_too_small_draws_a_warning():
    with pytest.warns(gb.FilterWarning, match="too many to be anomalies"):
        FILTER.smooth(KEY, 30 * series(STEPS))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (walk, {"solver": gb.ESRF()}, r"several accounts of the past.*GaussianSum\(\)"),
        (walk, {"divergence": "robust"}, "Leave `noise` out, or leave `divergence` out"),
        (walk, {"noise": gb.Anomalies(shifts="xx")}, "Did you mean 'x'"),
        (one_state(observe=lambda x: dist.Poisson(x**2)), {}, "needs Gaussian observations"),
        (one_state(dist.Laplace), {}, "'x' is Laplace.*gb.ParticleFilter"),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(model, **{"noise": gb.Anomalies()} | options).explain(np.ones(3))


def test_a_jump_is_soon_no_longer_mistaken_for_an_endless_burst():
    result = FILTER.smooth(KEY, series(STEPS) + 1e5 * (np.arange(STEPS) >= 60))
    assert result.std["x"][60:].max() < 1


@slow
def test_a_burst_may_strike_all_readings_at_once():
    y = series(STEPS, 2)
    y[50:54] += 70, -40
    result = gb.Filter(
        one_state(lambda x: dist.Normal(x, DRIFT), start=np.zeros(2)), noise=gb.Anomalies()
    ).smooth(KEY, y)
    assert listed(result, 0.99) == [
        (t, "outlier", f"y[{i}]") for t in range(50, 54) for i in (0, 1)
    ]
