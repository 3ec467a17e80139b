"""Handlers, masks and point masses mean what NumPyro's log density says, or are refused."""

import subprocess
import sys
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import factor, handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger
from scipy.stats import norm

import gbfilter as gb
from tests.log_joint import assert_smoothed_exactly
from tests.support import KEY, series

Y = series(4)


def walk(y, also=lambda x: None, wrap=lambda step: step):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, 0.5))
        sample("y", dist.Normal(x, 1.0), obs=y_t)
        also(x)
        return x, None

    scan(wrap(step), 0.0, y)


def evidence(model, *args):
    return gb.Filter(model).log_likelihood(KEY, *(args or [Y]))


class Offset(Messenger):
    def process_message(self, msg):
        if msg.get("name") == "y":
            msg["value"] = msg["value"] - 10.0


class Penalty(Messenger):
    def postprocess_message(self, msg):
        if msg.get("name") == "x":
            factor("penalty", -jnp.sum(msg["value"] ** 2))


def is_a_series(msg):
    return msg.get("name") == "y" and jnp.ndim(msg["value"]) > 0


def test_a_blocked_observation_does_not_count():
    stuck = partial(walk, also=lambda x: sample("stuck", dist.Normal(x), obs=15.0))
    assert_allclose(evidence(handlers.block(stuck, hide=["stuck"])), evidence(walk))


def test_a_handler_that_only_looks_sees_the_stacked_sites():
    def traced(y):
        with handlers.trace() as sites:
            walk(y)
        assert sites["x"]["value"].shape == sites["y"]["fn"].batch_shape == y.shape

    assert_allclose(evidence(traced), evidence(walk))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Offset(walk), "`Offset` around the scan changes site 'y'"),
        (Penalty(walk), "whole path of 'x'.*`Penalty`"),
        (handlers.uncondition(walk), "`handlers.uncondition` around the scan"),
        (handlers.do(walk, {"x": Y}), "`handlers.do` around the scan"),
        (handlers.block(walk, hide=["x"]), "hides the latent site 'x'"),
        (handlers.block(walk, is_a_series), "`handlers.block` around the scan changes site 'y'"),
        (handlers.mask(walk, np.ones((4, 1), bool)), r"`handlers.mask` around the scan has shape"),
        (handlers.block(walk, expose=["y"]), "`handlers.block` hides"),
        (partial(walk, wrap=partial(handlers.block, hide=["x"])), "`handlers.block` hides"),
    ],
)
def test_a_handler_that_cannot_be_followed_is_named(model, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(model).explain(Y)


def test_the_remedy_for_a_refused_handler_works():
    assert_allclose(evidence(partial(walk, wrap=Offset), Y + 10), evidence(walk))
    assert gb.Filter(partial(walk, wrap=handlers.uncondition)).explain(Y).exact


@pytest.mark.parametrize("kind", ["replay", "substitute"])
def test_a_path_that_is_given_keeps_its_density(kind):
    sites = handlers.trace(handlers.seed(walk, 0)).get_trace(Y)
    x = np.asarray(sites["x"]["value"], float)
    model = (
        handlers.replay(walk, sites) if kind == "replay" else handlers.substitute(walk, {"x": x})
    )
    expected = norm.logpdf(np.diff(x, prepend=0), 0, 0.5).sum() + norm.logpdf(Y, x).sum()
    assert_allclose(evidence(model), expected)


def test_a_substituted_static_site_counts_only_where_it_informs():
    def model(y, linked):
        mean = sample("mean", dist.Normal())
        sample("given", dist.Normal(mean if linked else 0.0))
        walk(y)

    given = handlers.substitute(model, {"given": 2.0})
    assert_allclose(evidence(given, Y, False), evidence(walk))
    assert_allclose(evidence(given, Y, True), evidence(walk) + norm.logpdf(2, 0, 2**0.5))


def test_a_handler_around_cond_changes_the_density_and_not_the_flow():
    def model(y):
        def step(last, y_t):
            def branch(scale):
                return sample("y", dist.Normal(0.1 * last, scale), obs=y_t)

            with Offset():
                return cond(last > 0, branch, branch, 2.0), None

        scan(step, 0.0, y)

    assert_allclose(evidence(model), norm.logpdf(Y - 10, 0.1 * np.r_[0, Y[:-1]], 2).sum())


def test_a_branch_goes_on_with_what_numpyro_would_give_it():
    class Afterwards(Messenger):
        def postprocess_message(self, msg):
            if msg.get("name") == "z":
                msg["value"] = msg["value"] + 1

    def branch(x):
        return sample("z", dist.Normal(x)) + numpyro.deterministic("offset", 0.0)

    def also(x):
        with Afterwards(), handlers.substitute(data={"offset": 2.0}):
            z = cond(True, branch, branch, x)
        sample("w", dist.Normal(z), obs=0.5)

    twin = partial(walk, also=lambda x: sample("w", dist.Normal(x + 2, 2**0.5), obs=0.5))
    assert_allclose(evidence(partial(walk, also=also)), evidence(twin))


def test_a_delta_adds_its_log_density_for_each_entry():
    def weighted(x):
        with handlers.scale(scale=2.0), numpyro.plate("copies", 3):
            sample("copy", dist.Delta(x, log_density=-0.25))

    assert_allclose(evidence(partial(walk, also=weighted)), evidence(walk) - 1.5 * len(Y))


def test_a_masked_factor_stays_masked_when_it_is_scaled():
    def both(x):
        with handlers.scale(scale=3.0), handlers.mask(mask=jnp.array([True, False])):
            factor("f", jnp.array([-1.0, -100.0]))

    assert_allclose(evidence(partial(walk, also=both)), evidence(walk) - 3 * len(Y))


def test_a_scale_runs_along_the_batch_and_not_the_event():
    def pairs(x):
        with handlers.scale(scale=np.array([1.0, 4.0])):
            sample("z", dist.Normal(x * jnp.ones((2, 2))).to_event(1), obs=jnp.tri(2))

    assert_smoothed_exactly(partial(walk, also=pairs), Y)


def test_a_scaled_prior_is_scaled_in_a_fit():
    def model(y):
        with handlers.scale(scale=3.0):
            sample("rate", dist.Exponential(2.0))
        walk(y)

    low, high = (log_density(gb.marginalize(model), (Y,), {}, {"rate": x})[0] for x in (1.0, 2.0))
    assert_allclose(low - high, 3.0 * 2.0, rtol=1e-5)


def test_a_whole_step_may_be_masked_only_as_padding():
    def masked(y, valid):
        with handlers.mask(mask=valid):
            walk(y)

    assert_allclose(evidence(masked, Y, [True, True, False, False]), evidence(walk, Y[:2]))
    with pytest.raises(gb.ModelError, match="'x' is masked"):
        evidence(masked, Y, [True, False, True, True])


def test_a_point_mass_does_not_hide_a_masked_draw():
    def step(x, row):
        with handlers.mask(mask=row[1]):
            x = sample("copy", dist.Delta(sample("x", dist.Normal(x))))
            sample("y", dist.Normal(x), obs=row[0])
        return x, None

    with pytest.raises(gb.ModelError, match="is masked"):
        evidence(lambda y: scan(step, 0.0, (y, jnp.arange(4) != 1)))


@pytest.mark.slow
@pytest.mark.parametrize("first", ["arviz", "arviz, numpyro.distributions"])
def test_factor_works_whatever_was_imported_first(first):
    code = f"import {first}, gbfilter, numpyro; numpyro.handlers.seed(numpyro.factor, 0)('f', 1.0)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
