"""Unsuitable choices are refused with a remedy. The suite's own fixture then follows it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from gbfilter.engine.planning import dispatch
from tests.remedies import follow, following_every_remedy, remedies
from tests.support import KEY

Y = np.ones(3)


def chain(move=dist.Normal, observe=dist.Normal):
    def model(y):
        rate = sample("rate", dist.HalfNormal())

        def step(x, y_t):
            x = sample("x", move(x, rate))
            sample("y", observe(x), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    return model


def epidemic(y):
    rate = sample("rate", dist.HalfNormal())

    def step(people, y_t):
        healthy, ill = people
        cases = sample("cases", dist.Binomial(healthy, -jnp.expm1(-rate * ill / 100)))
        sample("y", dist.Poisson(cases + 0.1), obs=y_t)
        return (healthy - cases, cases), None

    scan(step, (95, 5), y)


PROGRAMS = {
    "linear": chain(),
    "counts": chain(observe=lambda x: dist.Poisson(jnp.exp(x))),
    "rough": chain(dist.Laplace),
    "epidemic": epidemic,
}
CHOICES = [
    {"solver": gb.Forward()},
    {"solver": gb.Forward(), "divergence": "beta"},
    {"solver": gb.Laplace(), "noise": gb.AdaptiveCovariance()},
    {"solver": gb.ESRF(), "noise": gb.Anomalies()},
    {"noise": gb.SwitchingOutliers(), "divergence": "beta"},
]


@pytest.mark.parametrize("choices", CHOICES, ids=lambda x: " ".join(map(str, x.values())))
@pytest.mark.parametrize(
    ("name", "fit"),
    [*((name, False) for name in PROGRAMS), pytest.param("rough", True, marks=pytest.mark.slow)],
)
def test_unsuitable_choices_get_a_remedy(name, choices, fit):
    flt = gb.Filter(PROGRAMS[name], params=None if fit else {"rate": 0.5}, **choices)
    with pytest.raises(gb.ModelError) as refusal:
        (gb.MAP(flt) if fit else flt).run(KEY, Y)
    assert list(remedies(str(refusal.value)))


def test_a_fit_of_what_only_particles_can_filter_is_sent_to_them():
    with pytest.raises(gb.ModelError, match="ParticleFilter"):
        gb.MAP(gb.Filter(epidemic, solver=gb.UKF())).run(KEY, Y)


@pytest.mark.parametrize("name", ["counts", "rough"])
def test_a_parameter_with_no_value_is_sent_to_the_fits(name):
    with pytest.raises(gb.ModelError, match=r"fit it with gb.MAP or gb.MCMC\."):
        gb.Filter(PROGRAMS[name]).explain(Y)


def test_bad_advice_is_caught(monkeypatch):
    monkeypatch.setattr(dispatch, "working_remedy", lambda *_: "Use solver=gb.EKF().")
    flt = gb.Filter(epidemic, solver=gb.Kalman(), params={"rate": 0.5})
    monkeypatch.setattr(gb.Filter, "explain", gb.Filter.explain.__wrapped__)
    with following_every_remedy() as failures, pytest.raises(gb.ModelError):
        flt.explain(Y)
    assert len(failures) == 1
    assert follow(flt, "run", (KEY, Y), {}, {"solver": None}) is None
