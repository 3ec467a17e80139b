"""Angles: a scene across the cut must give the numbers of the same scene turned away from it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb

KEY, TURN = jax.random.key(0), 2 * np.pi
LANDMARKS = np.array([[0.0, 0.0], [-1.0, 0.1]])
TRACK = 10 + 1j * (0.6 - 0.1 * np.arange(1, 13))
SEEN = TRACK * np.exp(np.random.default_rng(2).normal(0, [0.01, 0.05], (12, 2)) @ [1, 1j])


def bearing(x):
    return jnp.arctan2(x[1], x[0])


def radar(y, side):
    """The state is turned inside the step, so both sides use the same random numbers."""

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x + jnp.array([0.0, -0.1]), 0.1).to_event(1))
        angle = numpyro.deterministic("angle", bearing(side * x))
        mean = jnp.stack([jnp.sqrt(x @ x), angle])
        numpyro.sample("y", dist.Normal(mean, jnp.array([0.1, 0.05])).to_event(1), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(jnp.array([10.0, 0.6]), 0.3).to_event(1)), y)


def readings(side):
    y = np.c_[np.abs(SEEN), np.angle(side * SEEN)]
    y[5, 1] = np.nan
    return y


def assert_turned(west, east):
    assert_allclose(np.exp(1j * west), -np.exp(1j * east), atol=1e-6)


def slow(**options):
    return pytest.param(options, marks=pytest.mark.slow, id=str(options))


@pytest.mark.parametrize(
    "options",
    [
        {"solver": gb.UKF()},
        slow(solver=gb.EKF(), divergence=gb.DSM()),
        slow(solver=gb.EKF(), noise=gb.ScaleMixture()),
        slow(solver=gb.MeanField()),
        slow(solver=gb.EnKF(50)),
        slow(solver=gb.IEWPF(50)),
        slow(solver=gb.SIRESRF(50)),
        slow(solver=gb.ParticleFilter(500)),
        slow(solver=gb.ParticleFilter(500, proposal="bootstrap"), divergence=gb.WoLF()),
    ],
)
def test_a_bearing_may_cross_the_cut(options):
    flt = gb.Filter(radar, **options)
    east, west = (flt.run(KEY, readings(side), np.array(side)) for side in (1.0, -1.0))
    assert_allclose(west.mean["x"], east.mean["x"], atol=1e-6)
    assert_allclose(west.log_likelihood, east.log_likelihood, atol=1e-6)
    assert_turned(west.mean["angle"], east.mean["angle"])
    assert_allclose(west.std["angle"], east.std["angle"], atol=1e-6)
    assert_turned(west.predicted_mean["y"][:, 1], east.predicted_mean["y"][:, 1])
    assert_allclose(west.predicted_std["y"], east.predicted_std["y"], atol=1e-6)
    scores = [gb.compare(result).drop(columns="seconds").to_numpy() for result in (west, east)]
    assert_allclose(*scores, atol=1e-6)


@pytest.mark.slow
def test_the_reference_pools_and_fills_in_angles_on_the_circle():
    flt, y = gb.Filter(radar, solver=gb.UKF()), readings(-1.0)
    ours, reference = flt.smooth(KEY, y, -1.0), flt.reference(KEY, y, -1.0, smooth=True)
    assert reference.trusted
    scores = gb.compare(ours, reference, {"angle": np.angle(-TRACK) % TURN}, sites="angle").iloc[0]
    assert scores["verdict"] in ("close", "at the floor")
    assert scores["wasserstein"] < 0.25
    assert scores["rmse"] < 0.05
    for name in ("angle", "y"):
        assert_allclose(np.sin((ours.mean[name] - reference.mean[name]) / 2), 0, atol=0.005)
        assert_allclose(ours.std[name], reference.std[name], atol=0.005)


def both(x):
    return jnp.stack([jnp.hypot(*x), bearing(x)])


@pytest.mark.parametrize(
    ("mean", "note"),
    [
        (lambda x: x[0] - bearing(x) + 0.3, "'y' is treated as an angle with period 6.283"),
        (lambda x: jnp.angle(x[0] + 1j * x[1], deg=True), "period 360"),
        (lambda x: (90 - jnp.degrees(bearing(x))) % 360, "period 360"),
        (lambda x: (x[0] + np.pi) % TURN - np.pi, "period 6.283"),
        (lambda x: jnp.where(bearing(x) < 0, bearing(x) + TURN, bearing(x)), "period 6.283"),
        (
            lambda x: both(x) * np.array([1, 180 / np.pi]),
            "1 is treated as an angle with period 360",
        ),
        (lambda x: both(x).at[1].add(-x[0]), "flat index 1 is"),
        (lambda x: jnp.zeros(2).at[0].set(bearing(x)), "flat index 0 is"),
        (lambda x: jax.vmap(both)(x - LANDMARKS).ravel(), "flat index 1, 3 is"),
        (lambda x: jnp.sin(bearing(x)), None),
        (lambda x: bearing(x) ** 2 + bearing(x), None),
        (lambda x: x[0] * bearing(x), None),
        (lambda x: x[0] + 0.1 * bearing(x), None),
    ],
)
def test_the_plan_says_which_entries_are_angles(mean, note):
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, 0.1).to_event(1))
            numpyro.sample("y", dist.Normal(mean(x), 0.1).to_event(), obs=y_t)
            return x, None

        scan(step, jnp.ones(2), y)

    y = np.zeros((3, *jax.eval_shape(mean, np.ones(2)).shape))
    plan = " ".join(str(gb.Filter(model).explain(y)).split())
    assert note in plan if note else "an angle" not in plan


@pytest.mark.slow
def test_bearings_of_whole_paths_in_a_plate_are_wrapped():
    def model(y):
        with numpyro.plate("boats", 2):
            north = numpyro.sample("north", dist.GaussianRandomWalk(0.1, y.shape[1]))
            numpyro.sample("y", dist.Normal(jnp.arctan2(north, -5.0), 0.05).to_event(1), obs=y)

    y = np.pi + np.random.default_rng(0).normal(0, 0.05, (2, 6))
    flt = gb.Filter(model, solver=gb.EKF())
    first, second = flt.run(KEY, y), flt.run(KEY, np.angle(np.exp(1j * y)))
    assert_allclose(first.mean["north"], second.mean["north"], atol=1e-9)
    assert np.abs(first.mean["north"]).max() < 0.5


@pytest.mark.slow
def test_a_von_mises_site_has_its_moments_on_the_circle():
    def compass(y):
        def step(_, y_t):
            x = numpyro.sample("x", dist.VonMises(3.1, 20.0))
            numpyro.sample("y", dist.VonMises(x, 20.0), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    result = gb.Filter(compass).smooth(KEY, np.array([-3.0, np.nan]))
    resultant = 20 * (np.exp(3.1j) + np.exp(-3j))
    prior = stats.vonmises(20.0).std()
    assert_allclose(result.mean["x"], [np.angle(resultant), 3.1], atol=0.015)
    assert_allclose(result.std["x"], [stats.vonmises(abs(resultant)).std(), prior], rtol=0.04)
    assert_allclose(result.predicted_mean["y"], 3.1, atol=0.015)
    assert_allclose([*result.predicted_std["y"], result.std["y"][1]], 2**0.5 * prior, rtol=0.04)


SHARES = dist.Categorical(probs=np.array([0.8, 0.2]))
AROUND_A_BEARING = {
    "laplace": lambda angle: dist.Laplace(angle, 0.05),
    "two_widths": lambda angle: dist.MixtureSameFamily(
        SHARES, dist.Normal(angle, jnp.array([0.05, 0.3]))
    ),
    "back_bearing": lambda angle: dist.MixtureSameFamily(
        SHARES, dist.StudentT(4.0, angle + jnp.array([0.0, jnp.pi]), 0.05)
    ),
    "clutter": lambda angle: dist.MixtureGeneral(
        SHARES,
        [dist.Normal(angle, 0.05), dist.Uniform(-jnp.pi, jnp.pi)],
        support=dist.constraints.real,
    ),
    "vectors": lambda angle: dist.MixtureSameFamily(
        SHARES, dist.Normal(jnp.full((2, 1), angle), jnp.array([[0.05], [0.3]])).to_event(1)
    ),
}


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("back_bearing", gb.ParticleFilter(200)),
        ("clutter", gb.ParticleFilter(200)),
        pytest.param("vectors", gb.ParticleFilter(200), marks=pytest.mark.slow),
        pytest.param("laplace", gb.ParticleFilter(200), marks=pytest.mark.slow),
        pytest.param("two_widths", gb.PSMF(200), marks=pytest.mark.slow),
    ],
)
def test_a_bearing_is_wrapped_in_any_distribution_that_it_shifts(name, solver):
    def model(y, side):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x - 0.1, 0.2))
            law = AROUND_A_BEARING[name](jnp.arctan2(side * x, side * 10))
            numpyro.sample("y", law, obs=y_t.reshape(law.event_shape))
            return x, None

        scan(step, 0.6, y)

    flt = gb.Filter(model, solver=solver)
    east, west = (flt.run(KEY, readings(side)[:, 1], np.array(side)) for side in (1.0, -1.0))
    assert west.log_likelihood == pytest.approx(east.log_likelihood)
    assert_allclose(west.mean["x"], east.mean["x"], atol=1e-6)
    assert "treated as an angle" in str(flt.explain(readings(1)[:, 1], np.array(1.0)))
