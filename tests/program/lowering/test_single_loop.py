"""Programs whose time structure lies outside one plain scan."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam

import gbfilter as gb
from tests.log_joint import assert_smoothed_exactly
from tests.support import KEY, F, Q, one_state, series, traced_shapes, walk


def random_walk(name, steps):
    return sample(name, dist.GaussianRandomWalk(0.7, steps))


def state_space(name, steps):
    return sample(name, dist.GaussianStateSpace(steps, F, Q, initial_value=jnp.ones(2))) @ F[0]


def diffusion(name, steps):
    times = jnp.arange(steps) ** 1.2
    return sample(
        name, dist.EulerMaruyama(times, lambda x, t: (jnp.sin(t) - x / 3, 0.8), dist.Normal(1.0))
    )


def trend(name, steps):
    with plate(f"{name} time", steps):
        return deterministic(
            name, jnp.cumsum(jnp.cumsum(sample(f"{name} push", dist.Normal()))) / 5
        )


def scanned_noise(name, steps):
    def step(x, shock):
        return (x := deterministic(name, 0.8 * x + shock)), x

    return scan(step, 0.5, sample(f"{name} shocks", dist.Normal().expand([steps])))[1]


def lax_noise(name, steps):
    shocks, first = sample(name, dist.Normal(jnp.zeros(steps))), sample(f"{name}0", dist.Normal())
    return jax.lax.scan(lambda x, shock: (shock - x / 2, x), first, shocks)[1]


def first_and_rest(name, steps):
    first = sample(f"{name}0", dist.Normal())
    _, rest = scan(lambda x, _: 2 * (sample(name, dist.Normal(x / 2)),), first, None, steps - 1)
    return deterministic(f"{name} whole", jnp.concatenate([first[None], rest]))


def moving_average(name, steps):
    shocks = sample(name, dist.Normal().expand([steps + 2]))
    return shocks[2:] + 0.5 * shocks[:-2]


def regression(name, steps):
    return series(steps, 2) @ sample(name, dist.Normal(jnp.zeros(2))) + random_walk(
        f"{name} rest", steps
    )


def seasons(name, steps):
    effects = sample(name, dist.GaussianRandomWalk(1.0, 3))
    return effects[jnp.arange(steps) % 3] + jnp.pad(random_walk(f"{name} late", steps - 2), (2, 0))


COMPONENTS = [
    *(random_walk, state_space, diffusion, trend, scanned_noise, lax_noise, first_and_rest),
    *(moving_average, regression, seasons),
]


def sum_of(components):
    def model(y):
        mean = sum(component(f"x{i}", len(y)) for i, component in enumerate(components))
        sample("y", dist.Normal(mean, 1 + jnp.arange(len(y)) / 9), obs=y)

    return model


@pytest.mark.parametrize("component", COMPONENTS)
def test_each_idiom_matches_the_log_density_and_forms_nothing_square_in_time(component):
    model = sum_of([component])
    assert_smoothed_exactly(model, series(7, gaps=[2]))
    shapes = traced_shapes(lambda y: gb.Filter(model).smooth(KEY, y), np.zeros(100_000))
    assert max(map(np.prod, shapes)) < 100 * 100_000


@pytest.mark.slow
@given(
    st.lists(st.sampled_from(COMPONENTS), min_size=2, max_size=3),
    st.integers(6, 9),
    st.sets(st.integers(0, 5), max_size=5),
)
@settings(max_examples=10)
def test_any_sum_of_idioms_matches_the_log_density(components, steps, gaps):
    assert_smoothed_exactly(sum_of(components), series(steps, gaps=gaps))


def observed_first(y):
    x = sample("x0", dist.Normal(0.0, 2.0))
    sample("y0", dist.Normal(x, 0.5), obs=y[0])
    one_state(lambda x: dist.Normal(0.9 * x), start=x)(y[1:])


@pytest.mark.slow
def test_a_first_observation_before_the_scan_is_a_step_of_its_own():
    y = pd.Series(series(5), pd.date_range("2024-01-01", periods=5))
    result = assert_smoothed_exactly(observed_first, y.to_numpy())
    assert (result.observed["y0"].shape, result.observed["y"].shape) == ((), (4,))
    filtered = gb.Filter(observed_first).run(KEY, y)
    assert_allclose(filtered.predicted_mean["y"][0], 0.9 * y.iloc[0] * 4 / 4.25)
    frame = filtered.to_frame()
    assert frame.index.equals(y.index)
    assert_allclose(frame["y"].fillna(frame["y0"]), y)
    assert filtered.to_arviz(5).posterior["x"].shape == (2, 5, 4)


@pytest.mark.slow
def test_time_may_be_the_last_axis():
    def model(y):
        x = sample("x", dist.GaussianRandomWalk(jnp.array([0.5, 2.0]), y.shape[1]))
        sample("y", dist.Normal(x + x[::-1] / 3), obs=y)

    result = assert_smoothed_exactly(model, series(2, 6, gaps=[(1, 2)]))
    assert result.to_arviz(5).posterior["x"].dims == ("chain", "draw", "x_dim_0", "time")
    assert result.cov("x").shape == (6, 2, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "observe",
    [
        lambda x: dist.Poisson(jax.nn.softplus(x)),
        lambda x: dist.StudentT(4.0, 0.0, jnp.exp(x)),
        lambda x: dist.Categorical(logits=x[..., None] * jnp.arange(3.0)),
        lambda x: dist.LogNormal(x, 0.5),
        lambda x: dist.NegativeBinomial2(jnp.exp(x), 3.0),
        lambda x: dist.MixtureSameFamily(
            dist.Categorical(jnp.ones(3) / 3), dist.Normal(x[..., None], jnp.arange(1.0, 4))
        ),
    ],
)
def test_any_distribution_may_observe_a_path(observe):
    def model(y):
        sample("y", observe(sample("x", dist.GaussianRandomWalk(1.0, len(y)))), obs=y)

    y, solver = np.array([1.0, np.nan, 2.0]), gb.ParticleFilter(50)
    scanned, vectorised = (
        gb.Filter(m, solver=solver).log_likelihood(KEY, y)
        for m in (one_state(observe=observe), model)
    )
    assert_allclose(vectorised, scanned)


@pytest.mark.parametrize("path", [random_walk, trend, scanned_noise])
@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda x: x - x.mean(), "whole path"),
        (lambda x: x[::-1], "whole path"),
        (lambda x: x / x[0], "whole path"),
        (lambda x: jnp.roll(x, -1), "later state"),
        (lambda x: jnp.append(x[1:], 0.0), "later state"),
        (lambda x: jax.lax.cumsum(x, reverse=True), "whole path"),
    ],
)
def test_what_is_no_state_space_model_is_refused(path, mean, message):
    def model(y):
        sample("y", dist.Normal(mean(path("x", len(y)))), obs=y)

    with pytest.raises(gb.ModelError, match=f"'y' depends on .*{message}"):
        gb.Filter(model).explain(series(8))


def branching(y):
    def step(carry, y_t):
        def calm(x):
            return sample("x", dist.Normal(x, 0.3))

        x = cond(carry[1] % 2 == 0, calm, lambda x: sample("x", dist.Normal(-x, 2.0)), carry[0])
        sample("y", dist.Normal(x), obs=y_t)
        return (x, carry[1] + 1), None

    scan(step, (0.0, 0), y)


def reparametrised(y):
    def step(x, y_t):
        with handlers.scope(prefix="a"), handlers.reparam(config={"x": LocScaleReparam(0)}):
            x = sample("x", dist.Normal(x, 0.5))
        numpyro.factor("constant", -0.25)
        sample("y", dist.Normal(x), obs=y_t)
        return x, None

    scan(step, 0.0, y)


@pytest.mark.parametrize(
    "model",
    [
        branching,
        reparametrised,
        handlers.scope(one_state(), "outer"),
        handlers.scale(one_state(), 0.3),
        lambda y: handlers.mask(one_state(), True)(y),
    ],
    ids=["cond", "reparam", "scope", "scale", "mask"],
)
def test_handlers_and_cond_match_the_log_density(model):
    y = series(5)
    if isinstance(model, handlers.scope):  # NumPyro cannot substitute under an outer scope
        assert_allclose(
            gb.Filter(model).run(KEY, y).mean["outer/x"], gb.Filter(walk).run(KEY, y).mean["x"]
        )
    else:
        assert_smoothed_exactly(model, y)


def test_obs_mask_leaves_observations_out():
    def model(y, seen):
        def step(x, row):
            sample("y", dist.Normal(x := sample("x", dist.Normal(x))), obs=row[0], obs_mask=row[1])
            return x, None

        scan(step, 0.0, (y, seen))

    result = gb.Filter(model).run(KEY, [1.0, 99.0, 3.0], [True, False, True])
    assert_allclose(result.log_likelihood, -3.953689, atol=1e-6)
    assert_allclose(
        [result.mean["y"], result.std["y"] ** 2], [[1, 0.5, 3], [0, 2.5, 0]], atol=1e-12
    )


def panel(y, coupling=None):
    count = y.shape[1]
    with plate("series", count):
        start, slope = sample("start", dist.Normal()), sample("slope", dist.Normal())

    def step(carry, y_t):
        x, last = carry
        with plate("series", count):
            mean = x + slope if coupling is None else x + coupling * x.mean()
            x = sample("x", dist.Normal(mean, 1.0 + jnp.arange(count)))
            return (x, sample("y", dist.Normal(x + last / 2), obs=y_t)), None

    scan(step, (start, jnp.zeros(count)), y)


@pytest.mark.slow
def test_a_plate_of_independent_series_is_filtered_in_blocks():
    y = series(4, 3, gaps=[(1, 2)])
    result = assert_smoothed_exactly(panel, y)
    assert "3 independent series" in str(gb.Filter(panel).explain(y))
    assert "independent" not in str(gb.Filter(panel).explain(y, 0.1))
    assert_allclose(result.cov("x"), result.std["x"][..., None] ** 2 * np.eye(3), atol=1e-12)
    assert result.to_arviz(5).posterior["slope"].shape == (2, 5, 3)
    shapes = traced_shapes(lambda y: gb.Filter(panel).run(KEY, y), np.zeros((2, 10_000)))
    assert max(map(np.prod, shapes)) < 100 * 10_000


def test_a_path_is_forecast():
    def model(y):
        sample("y", dist.Normal(sample("x", dist.GaussianRandomWalk(1.0, len(y)))), obs=y)

    assert_allclose(
        gb.Filter(model).forecast(KEY, 2, [1, 2, 3]).std["y"] ** 2, 8 / 13 + np.array([2, 3])
    )
