"""Each choice on each kind of solver, against the particle filter for the same posterior."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, one_state

RNG = np.random.default_rng(0)
LEVEL = 0.3 * RNG.normal(size=60).cumsum()
Y = RNG.normal(LEVEL) + 25 * (np.arange(60) % 13 == 7) + 5 * (np.arange(60) == 30)
COUNTS = RNG.poisson(np.exp(3 + 0.2 * LEVEL)) * (1.0 + 9 * (np.arange(60) % 13 == 7))
WALK = one_state(lambda x: dist.Normal(x, 0.3))
RATE = one_state(lambda x: dist.Normal(x, 0.06), lambda x: dist.Poisson(jnp.exp(x)), 3.0)


def switching(y):
    def step(carry, y_t):
        wild = sample("wild", dist.Bernoulli(0.1 + 0.6 * carry[1]))
        x = sample("x", dist.Normal(carry[0], 0.2 + 0.8 * wild))
        sample("y", dist.Normal(x), obs=y_t)
        return (x, wild), None

    scan(step, (0.0, 0), y)


def assert_same_posterior(found, exact, share):
    spread = exact.std["x"].mean()
    assert np.abs(found.mean["x"] - exact.mean["x"]).mean() < share * spread
    assert np.abs(found.std["x"] - exact.std["x"]).mean() < share * spread


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "y", "solver", "options"),
    [
        (WALK, Y, gb.Kalman(), {"divergence": "beta"}),
        (RATE, COUNTS, gb.Laplace(), {"divergence": "robust"}),
        (switching, Y, gb.GaussianSum(), {"divergence": "robust"}),
        pytest.param(
            switching, Y, gb.GaussianSum(16), {"noise": gb.Anomalies(shifts=False)}, marks=slow
        ),
        pytest.param(WALK, Y, gb.ESRF(500), {"divergence": "beta"}, marks=slow),
        pytest.param(WALK, Y, gb.Laplace(), {"divergence": "dsm"}, marks=slow),
        pytest.param(RATE, COUNTS, gb.Laplace(), {"divergence": "wolf"}, marks=slow),
        pytest.param(switching, Y, gb.RBPF(), {"divergence": "robust"}, marks=slow),
        pytest.param(switching, Y, gb.GaussianSum(), {"divergence": "beta"}, marks=slow),
        pytest.param(switching, LEVEL, gb.GaussianSum(), {"divergence": gb.KL(0.4)}, marks=slow),
    ],
    ids=lambda x: "" if isinstance(x, np.ndarray) else getattr(x, "__name__", str(x)),
)
def test_it_has_the_particles_posterior(model, y, solver, options):
    exact = gb.Filter(model, solver=gb.ParticleFilter(), **options).run(KEY, y)
    assert_same_posterior(gb.Filter(model, solver=solver, **options).run(KEY, y), exact, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"divergence": "robust"}, {"noise": gb.SwitchingOutliers()}])
def test_a_bank_with_nothing_to_branch_on_is_its_component(options):
    bank, one = (
        gb.Filter(WALK, solver=s, **options).smooth(KEY, Y) for s in (gb.GaussianSum(), None)
    )
    assert_allclose(bank.mean["x"], one.mean["x"], atol=1e-8)
    assert_allclose(bank.predicted_std["y"], one.predicted_std["y"], atol=1e-8)
    assert bank.log_likelihood == pytest.approx(one.log_likelihood)


def test_a_gaussian_solver_becomes_the_component_under_anomalies():
    plan = gb.Filter(WALK, solver=gb.UKF(), noise=gb.Anomalies()).explain(Y)
    assert plan.solver == gb.GaussianSum(component=gb.UKF())


@pytest.mark.slow
def test_robust_smooths_counts_as_if_the_outliers_were_gaps():
    robust = gb.Filter(RATE, solver=gb.Laplace(), divergence="robust").smooth(KEY, COUNTS)
    clean = np.where(np.arange(60) % 13 == 7, np.nan, COUNTS)
    assert_same_posterior(robust, gb.Filter(RATE, solver=gb.Laplace()).smooth(KEY, clean), 0.25)


def test_the_released_hooks_and_flags_still_work():
    calls = []

    class Old(gb.Kalman):
        def fitted(self, model):
            calls.append("fitted")
            return super().fitted(model)

        def under(self, noise, model):
            calls.append("under")
            return super().under(noise, model)

        def turn(self, key, state, num_paths):
            calls.append("turn")
            return super().turn(key, state, num_paths)

        def doubts(self, diagnostics, scoring):
            return [*super().doubts(diagnostics, scoring), "from the old hook"]

    class Online(gb.Laplace):
        uses_whole_path = False

    with pytest.warns(gb.FilterWarning, match="from the old hook"):
        gb.Filter(WALK, solver=Old()).smooth(KEY, LEVEL)
    assert {*calls} == {"fitted", "under", "turn"}
    assert (gb.Laplace().uses_whole_path, gb.MeanField().can_smooth) == (True, False)
    online = gb.Filter(RATE, solver=Online())
    assert online.log_likelihood(KEY, COUNTS) == pytest.approx(
        online.run(KEY, COUNTS).log_likelihood, abs=1e-9
    )
