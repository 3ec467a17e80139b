"""A user's divergence, noise rule and solver, against recursions written out in NumPy."""

import doctest
import inspect
import sys
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import gbfilter as gb
from gbfilter import extend
from tests.test_docs import ROOT, code_of

KEY = jax.random.key(0)
Y = np.array([0.3, -0.2, np.nan, 0.5, 6.0, 0.1, 0.9, 1.4])
slow = pytest.mark.slow


@cache
def documented():
    """The classes of docs/extending.md, without the runs that follow each of them."""
    blocks = code_of(ROOT / "docs/extending.md").split("\n\n\n")
    kept = [block[block.find("@dataclass") :] for block in blocks if "@dataclass" in block]
    names = {"__name__": __name__, "dataclass": dataclass, "extend": extend, "jax": jax, "jnp": jnp}
    exec("\n".join(kept), names)
    return SimpleNamespace(**names)


def by_hand(y, c=np.inf, rate=0.0, q=1.0):
    """The means and the log likelihood of `walk`, with Huber's weight or a moving noise scale."""
    mean, variance, factor, means, total = 0.0, q**2, 1.0, [], 0.0
    for value in y:
        if not np.isnan(value):
            total += norm.logpdf(value, mean, np.sqrt(variance + factor))
            squared = (value - mean) ** 2 / (variance + factor)
            gain = variance / (variance + factor / min(1, c / np.sqrt(squared)))
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
            factor *= 1 + rate * (squared - 1)
        means.append(mean)
        variance += q**2
    return np.array(means), total


def walk(y, q=1.0):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, q))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, 0.0, y)


def unknown_drift(y):
    walk(y, q=numpyro.sample("q", dist.Uniform(0.2, 4.0)))


def two_walks(y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, 1.0).to_event(1))
        numpyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y_t)
        return x, None

    scan(step, jnp.zeros(2), y)


class PlainHuber(extend.ConjugateDivergence):
    """No dataclass, and an array in a dict for a setting."""

    def __init__(self, c):
        self.settings = {"c": c}

    def adjust(self, innovation):
        c = jnp.sum(jnp.asarray(self.settings["c"]))
        return extend.Adjustment(c / jnp.sqrt(jnp.maximum(innovation.analyse().distance, c**2)))


class ScalarKalman(extend.Solver):
    """An extended Kalman filter for a state of one entry."""

    exact = True

    def objection(self, model, scoring):
        return None if scoring.noise is None else "it takes no noise rule"

    def init(self, key, origin, smoothing):
        return extend.Gaussian(origin.joint_transition(jnp.zeros(0)), jnp.zeros((1, 1))), None

    def step(self, key, state, stage, scoring, smoothing):
        inputs = jnp.pad(state.mean, (0, 1))
        mean = stage.joint_transition(inputs)
        root = jax.jacfwd(stage.joint_transition)(inputs) * jnp.append(state.root, 1.0)
        spread = jax.jacfwd(stage.observation_mean)(mean) @ root
        expected = stage.observation_mean(mean)
        innovation = stage.innovation(expected, spread, stage.observation_noise())
        adjustment = scoring.divergence.weigh(innovation)
        update = innovation.adjusted(adjustment).analyse(root)
        new = extend.Gaussian(mean + update.shift, jnp.linalg.norm(update.root, keepdims=True))
        found = {"log_predictive": innovation.analyse().log_density, "weight": adjustment.weight}
        forecast = extend.Moments(expected, innovation.variances())
        return new, extend.Info(extend.Gaussian(mean, root), new, forecast, found)

    def carried(self, state):
        return state


def means(flt, y=Y):
    return flt.run(KEY, y).mean["x"]


@pytest.mark.parametrize("name", extend.__all__)
def test_each_name_has_an_example_that_runs(name):
    kind = getattr(extend, name)
    names = dict(vars(sys.modules[kind.__module__]))
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(kind), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted
    assert not failed


@pytest.mark.parametrize(
    "case", ["divergence", *(pytest.param(x, marks=slow) for x in ("noise", "solver"))]
)
def test_run_jit_many_series_and_checkpoints(case, tmp_path):
    options, settings = {
        "divergence": ({"divergence": PlainHuber(np.array([0.5, 1.0]))}, {"c": 1.5}),
        "noise": ({"noise": documented().MovingScale(0.2)}, {"rate": 0.2}),
        "solver": ({"solver": ScalarKalman(), "divergence": documented().Huber()}, {"c": 2.0}),
    }[case]
    flt, (expected, total) = gb.Filter(walk, **options), by_hand(Y, **settings)
    first = flt.run(KEY, Y[:4])
    gb.save(first.state, tmp_path / "state.npz")
    rest = flt.resume(gb.load(tmp_path / "state.npz"), Y[4:])
    np.testing.assert_allclose(np.r_[first.mean["x"], rest.mean["x"]], expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(flt.log_likelihood)(KEY, Y), total, rtol=1e-5)
    many = flt.run_many(KEY, np.stack([Y, 2 * Y]))
    np.testing.assert_allclose(many.mean["x"][1], by_hand(2 * Y, **settings)[0], rtol=1e-6)


@slow
def test_changed_settings_and_redefined_classes_never_reuse_stale_code():
    huber = PlainHuber(np.array([1.0]))
    flt = gb.Filter(walk, divergence=huber)
    for c in (1.0, 2.0):
        huber.settings["c"][0] = c
        np.testing.assert_allclose(means(flt), by_hand(Y, c)[0], rtol=1e-6)
    for c in (0.5, 1.5):

        class Redefined(extend.ConjugateDivergence):
            def adjust(self, innovation, c=c):
                return PlainHuber(c).adjust(innovation)

        found = means(gb.Filter(walk, divergence=Redefined()))
        np.testing.assert_allclose(found, by_hand(Y, c)[0], rtol=1e-6)


@slow
def test_a_setting_can_be_differentiated():
    slope = jax.grad(lambda c: gb.Filter(walk, divergence=PlainHuber(c)).log_likelihood(KEY, Y))
    expected = (by_hand(Y, 1.501)[1] - by_hand(Y, 1.499)[1]) / 0.002
    np.testing.assert_allclose(slope(1.5), expected, rtol=1e-3)


@slow
@pytest.mark.parametrize("name", ["UKF", "MeanField", "ESRF", "ParticleFilter", "Bootstrap"])
def test_a_divergence_means_the_same_to_each_solver(name):
    kind = getattr(gb, name, None) or documented().Bootstrap
    solver = kind() if kind.gaussian else kind(2000 if name == "ESRF" else 50_000)
    found = means(gb.Filter(walk, solver=solver, divergence=PlainHuber(1.0)))
    np.testing.assert_allclose(found, by_hand(Y, 1.0)[0], atol=1e-6 if kind.gaussian else 0.15)


@slow
def test_per_entry_and_the_reference_of_a_localized_solver():
    class Local(gb.Kalman):
        local = True

    y, expected = np.c_[Y, Y[::-1]], np.c_[by_hand(Y, 1.0)[0], by_hand(Y[::-1], 1.0)[0]]
    flt = gb.Filter(two_walks, divergence=documented().Huber(1.0, per_entry=True))
    np.testing.assert_allclose(means(flt, y), expected, atol=1e-6)
    reference = gb.Filter(two_walks, solver=Local(), divergence=PlainHuber(1.0)).reference(KEY, y)
    np.testing.assert_allclose(reference.mean["x"], expected, atol=0.1)


@slow
def test_a_divergence_combines_with_a_learned_covariance():
    class Copy(extend.ConjugateDivergence):
        def __init__(self, inner):
            self.inner = inner

        def adjust(self, innovation):
            return self.inner.adjust(innovation)

    ours, built_in = (
        means(gb.Filter(walk, divergence=divergence, noise=gb.AdaptiveCovariance()))
        for divergence in (Copy(gb.WoLF(2.0)), gb.WoLF(2.0))
    )
    np.testing.assert_allclose(ours, built_in, rtol=1e-9)


@slow
def test_a_noise_rule_with_particles():
    flt = gb.Filter(walk, solver=gb.ParticleFilter(50_000), noise=documented().MovingScale(0.0))
    np.testing.assert_allclose(means(flt, Y[:4]), by_hand(Y[:4])[0], atol=0.05)


@slow
def test_a_posterior_from_a_users_solver():
    flt, grid = gb.Filter(unknown_drift, solver=ScalarKalman()), np.linspace(0.2, 4.0, 100)
    density = np.exp([by_hand(Y, q=q)[1] for q in grid])
    draws = gb.MCMC(flt, 200, 1000, 1).run(KEY, Y).posterior["q"]
    np.testing.assert_allclose(draws.mean(), grid @ density / density.sum(), atol=0.2)


@slow
def test_fitting_with_a_noise_rule():
    flt = gb.Filter(unknown_drift, noise=documented().MovingScale(0.05))
    best = minimize_scalar(lambda q: -by_hand(Y, rate=0.05, q=q)[1], bounds=(0.2, 4.0)).x
    np.testing.assert_allclose(gb.MAP(flt).run(KEY, Y)["q"], best, rtol=1e-2)


def test_subclasses_do_not_inherit_the_steady_state():
    class MyKalman(gb.Kalman): ...

    class MyKL(gb.KL): ...

    assert gb.Kalman().has_steady_state
    assert gb.KL().constant_weight
    assert not MyKalman().has_steady_state
    assert not MyKL().constant_weight


def test_a_noisy_likelihood_follows_differentiable_unless_declared():
    class Smooth(gb.ParticleFilter):
        differentiable = True

    class Deterministic(gb.Kalman):
        differentiable = noisy_likelihood = False

    assert documented().Bootstrap().noisy_likelihood
    assert not Smooth().noisy_likelihood
    assert not Deterministic().noisy_likelihood


def test_mistakes_get_a_remedy():
    class NoSample(extend.NoiseRule):
        rate: float = 0.1

        def infer(self, context, innovation, memory): ...

    with pytest.raises(TypeError, match="@dataclass"):
        NoSample(rate=0.2)
    with pytest.raises(gb.ModelError, match="no `sample` method"):
        gb.Filter(walk, solver=gb.ParticleFilter(), noise=NoSample()).explain(Y)
    with pytest.raises(TypeError, match="PlainHuber's `settings` is a bytearray"):
        jax.tree.flatten(PlainHuber(bytearray(1)))
