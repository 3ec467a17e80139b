"""Each divergence against its defining loss, and its closed form against particles."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import gbfilter as gb
from tests.support import CLOSE, KEY, F, H, Q, R, one_state, plane, series, walk

Y = series(8, 2, gaps=[1, (3, 0), (6, 1)])
Y[[4, 6]] += 6


def distance(e, cov):
    return e @ jnp.linalg.solve(cov, e)


def weighted(weight):
    return lambda r, e, S, R: weight(e, R) * distance(r, R) / 2


def score_matching(kernel):
    return lambda r, e, S, R: kernel(e, S) * distance(r, R) - 2 * r @ jax.grad(kernel)(e, S)


def plateau(e, S):
    return 0.5 / (1 + jnp.maximum(0, distance(e, S) - chi2.ppf(0.99, len(e))) / 4)


def entry_by_entry(loss):
    """Inflate each entry's own variance by that entry's marginal weight."""

    def total(r, e, S, R):
        return distance(r, R + jnp.diag(jnp.diag(R) * (1 / loss(e, jnp.diag(R)) - 1))) / 2

    return total


LOSSES = [
    (gb.WoLF(2.0, per_entry=True), entry_by_entry(lambda e, R: 1 / (1 + e**2 / R / 4))),
    (gb.KL(0.5), weighted(lambda e, R: 0.5)),
    ("dsm", score_matching(lambda e, S: 1 / (1 + distance(e, S) / len(e)))),
    ("robust", score_matching(plateau)),
    ("wolf", weighted(lambda e, R: 1 / (1 + distance(e, R) / (16 * len(e))))),
    (gb.WoLF(2.0, "imq"), weighted(lambda e, R: 1 / (1 + e @ e / 4))),
    (gb.WoLF(3.0, "gate"), weighted(lambda e, R: 1.0 * (distance(e, R) <= 9))),
]


def by_definition(loss):
    """Smooth, after filtering by completing the square in each step's loss."""

    @jax.jit
    def derivatives(e, h, S, r):
        def of_change(change):
            return loss(e - h @ change, e, S, r)

        return jax.grad(of_change)(jnp.zeros(2)), jax.hessian(of_change)(jnp.zeros(2))

    mean, cov, steps = np.zeros(2), np.eye(2), []
    for y in Y:
        ahead = mean, cov = F @ mean, F @ cov @ F.T + Q
        if (seen := ~np.isnan(y)).any():
            h, r = H[seen], R[seen][:, seen]
            e, S = y[seen] - h @ mean, h @ cov @ h.T + r

            slope, curvature = derivatives(e, h, S, r)
            cov = np.linalg.inv(np.linalg.inv(cov) + curvature)
            mean = mean - cov @ np.asarray(slope)
        steps.append((mean, cov, *ahead))
    smoothed = [steps[-1][:2]]
    for (mean, cov, *_), (*_, ahead_mean, ahead_cov) in zip(
        steps[-2::-1], steps[:0:-1], strict=True
    ):
        gain, (later_mean, later_cov) = cov @ F.T @ np.linalg.inv(ahead_cov), smoothed[0]
        smoothed.insert(
            0,
            (
                mean + gain @ (later_mean - ahead_mean),
                cov + gain @ (later_cov - ahead_cov) @ gain.T,
            ),
        )
    return smoothed


@pytest.mark.parametrize(
    ("divergence", "loss"), LOSSES, ids=lambda x: "" if callable(x) else str(x)
)
def test_kalman_gives_the_defined_posterior(divergence, loss):
    with jax.enable_x64(True):
        smoothed = by_definition(loss)
    result = gb.Filter(plane, divergence=divergence).smooth(KEY, Y)
    assert_allclose(result.mean["x"], [mean for mean, _ in smoothed], **CLOSE)
    assert_allclose(result.cov("x"), [cov for _, cov in smoothed], **CLOSE)
    assert result.diagnostics["weight"][1] == 1


@pytest.mark.slow
@pytest.mark.parametrize("divergence", [gb.KL(0.5), "dsm", gb.WoLF(2.0, per_entry=True)], ids=str)
def test_particles_converge_to_the_closed_form(divergence):
    exact, found = (
        gb.Filter(walk, divergence=divergence, solver=solver).run(KEY, Y)
        for solver in (None, gb.ParticleFilter(100_000))
    )
    assert_allclose(found.mean["x"], exact.mean["x"], atol=0.06)
    assert_allclose(found.std["x"], exact.std["x"], atol=0.06)


@pytest.mark.slow
def test_robust_is_efficient_and_calibrated():
    rng, steps = np.random.default_rng(0), 10_000
    truth = 0.3 * rng.normal(size=steps).cumsum()
    clean = truth + rng.normal(size=steps)
    dirty = np.where(rng.random(steps) < 0.1, truth + 30 * rng.normal(size=steps), clean)

    def scores(flt, y):
        result = flt.run(KEY, y)
        error = result.mean["x"] - truth
        return np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.645 * result.std["x"])

    def move(x):
        return dist.Normal(x, 0.3)

    def contaminated(x):
        return dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.9, 0.1])), dist.Normal(x, jnp.array([1, 30]))
        )

    robust = gb.Filter(one_state(move), divergence="robust")
    all_knowing = gb.Filter(one_state(move, contaminated), solver=gb.ParticleFilter(3000))
    for y, best, margin in ((clean, gb.Filter(one_state(move)), 1.01), (dirty, all_knowing, 1.03)):
        rmse, cover = scores(robust, y)
        assert rmse < margin * scores(best, y)[0]
        assert 0.87 < cover < 0.93


def test_robust_finds_a_new_level():
    y = series(200) + np.repeat([0, 15], 100)
    result = gb.Filter(walk, divergence="robust").run(KEY, y, q=0.3)
    assert result.diagnostics["weight"][100] < 0.05
    assert np.abs(result.mean["x"][135:] - 15).max() < 1.5


@pytest.mark.parametrize(
    "divergence", ["dsm", "robust", "wolf", gb.WoLF(weighting="gate")], ids=str
)
def test_an_enormous_outlier_is_a_gap_even_in_gradients(divergence):
    flt = gb.Filter(walk, divergence=divergence)
    last = jax.jit(jax.value_and_grad(lambda q, y: flt.run(KEY, y, q).mean["x"][-1]))
    assert_allclose(
        last(1.0, np.array([1, 1e12, 2])), last(1.0, np.array([1, np.nan, 2])), rtol=1e-5
    )


@pytest.mark.parametrize("observe", [dist.Laplace, lambda x: dist.Normal(0, jnp.exp(x))])
def test_other_observations_are_weighed_by_their_deviance(observe):
    flt = gb.Filter(one_state(lambda x: dist.Normal(x, 0.1), observe), divergence="robust")
    assert_allclose(flt.run(KEY, [0.5, 1e4, -0.5]).diagnostics["weight"], [1, 0, 1], atol=1e-3)
