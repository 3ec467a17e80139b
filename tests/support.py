"""Small programs and helpers that many tests share."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.brute_force import Posterior

KEY = jax.random.key(0)
CLOSE = {"rtol": 1e-7, "atol": 1e-9}


def walk(y, q=1.0, r=1.0, first=1.0):
    """A random walk whose first state has standard deviation `first`."""

    def step(carry, y_t):
        x, scale = carry
        x = sample("x", dist.Normal(x, scale))
        sample("y", dist.Normal(x, r), obs=y_t)
        return (x, q), None

    scan(step, (0.0, first), y)


def level(y):
    q = sample("q", dist.HalfNormal(1.0))
    r = sample("r", dist.HalfNormal(1.0))

    def step(x, y_t):
        x = sample("x", dist.Normal(x, q))
        sample("y", dist.Normal(x, r), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal(0.0, 1.0)), y)


F = np.array([[0.9, 0.4], [-0.2, 0.7]])
Q = np.array([[0.5, 0.2], [0.2, 0.3]])
H = np.array([[1.0, 0.0], [0.5, 1.0]])
R = np.array([[1.0, 0.4], [0.4, 2.0]])


def plane(y):
    def step(x, y_t):
        x = sample("x", dist.MultivariateNormal(F @ x, Q))
        sample("y", dist.MultivariateNormal(H @ x, R), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal(jnp.zeros(2), 1.0).to_event(1)), y)


def one_state(move=dist.Normal, observe=dist.Normal, start=0.0):
    """The program with `x ~ move(x)` and `y ~ observe(x)`."""

    def model(y):
        def step(x, y_t):
            x = sample("x", move(x))
            sample("y", observe(x), obs=y_t)
            return x, None

        scan(step, start, y)

    return model


@cache
def rule(name, size=1):
    """A noise rule for this many observed entries. A network keeps its first weights."""
    noise = getattr(gb, name)()
    return replace(noise, weights=noise.initial_weights(KEY, size)) if name == "RKFNet" else noise


def quick_for(cases, chosen):
    """Parameters of a test, of which all but the chosen are slow."""
    return [pytest.param(case, marks=() if chosen(case) else pytest.mark.slow) for case in cases]


def options_of(choice, size=1):
    """The arguments of `Filter` for a choice such as `AdaptiveCovariance+robust`."""
    return dict(
        ("divergence", x) if x.islower() else ("noise", rule(x, size)) for x in choice.split("+")
    )


def series(*shape, gaps=(), seed=0):
    y = np.random.default_rng(seed).normal(size=shape)
    for gap in gaps:
        y[gap] = np.nan
    return y


def assert_solved_exactly(model, *args, params=None, solver=None):
    """Check smoothing, filtering, forecasts and the likelihood against brute force."""
    flt, truth = (
        gb.Filter(model, params=params, solver=solver),
        Posterior(model, *args, params=params),
    )
    assert solver is not None or flt.explain(*args).exact
    whole, smoothed, filtered = truth.given(), flt.smooth(KEY, *args), flt.run(KEY, *args)
    with_gaps = {name for name, x in smoothed.observed.items() if np.isnan(x).any()}
    assert set(smoothed.mean) == set(truth.latent) | with_gaps
    assert_allclose(filtered.log_likelihood, whole.log_likelihood, **CLOSE)
    for name in smoothed.mean:
        assert_allclose(smoothed.mean[name], whole.mean[name], err_msg=name, **CLOSE)
        assert_allclose(smoothed.std[name], whole.std[name], err_msg=name, **CLOSE)
    for t in range(len(filtered.time)):
        before, after = truth.given(t), truth.given(t + 1)
        for name in filtered.mean:
            index, expected = (..., whole) if name in truth.static else (t, after)
            assert_allclose(
                filtered.mean[name][index], expected.mean[name][index], err_msg=name, **CLOSE
            )
            assert_allclose(
                filtered.std[name][index], expected.std[name][index], err_msg=name, **CLOSE
            )
        for name in truth.data:
            assert_allclose(filtered.predicted_mean[name][t], before.mean[name][t], **CLOSE)
            assert_allclose(filtered.predicted_std[name][t], before.std[name][t], **CLOSE)
    return filtered


@contextmanager
def compilations():
    """A list that gains an item each time XLA compiles."""
    events = []

    def listen(event, *args, **kwargs):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def traced_shapes(fn, *args):
    """The shape of every array that `fn` computes."""

    def shapes(jaxpr):
        for eqn in jaxpr.eqns:
            yield from (var.aval.shape for var in eqn.outvars)
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from shapes(inner)

    return set(shapes(jax.make_jaxpr(fn)(*args).jaxpr))


def assert_splits(flt, cuts, *args, key=KEY):
    """Check that a run in pieces equals one run, and return the last piece's result."""
    whole, pieces = flt.run(key, *args), []
    for rows in map(slice, [0, *cuts], [*cuts, None]):
        own = [arg[rows] for arg in args]
        pieces.append(flt.resume(pieces[-1].state, *own) if pieces else flt.run(key, *own))
    for part in ("mean", "std", "predicted_mean", "predicted_std"):
        for name, expected in getattr(whole, part).items():
            found = [getattr(piece, part)[name] for piece in pieces]
            found = np.concatenate(found) if np.ndim(expected) else found[-1]
            assert_allclose(found, expected, err_msg=f"{part} of {name}", **CLOSE)
    assert_allclose(sum(piece.log_likelihood for piece in pieces), whole.log_likelihood, **CLOSE)
    return pieces[-1]
