"""JAX's debugging settings, other threads and a shortage of memory."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from scipy import stats

import gbfilter as gb
from tests.support import KEY, walk

Y = np.array([1.0, np.nan, 3.0])
EVIDENCE = stats.multivariate_normal(cov=[[2, 1], [1, 4]]).logpdf([1, 3])


def debugging():
    scope = ExitStack()
    for setting in (
        jax.disable_jit(),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        scope.enter_context(setting)
    return scope


def test_debugging_settings_change_no_answer_and_stay_as_they_were():
    flt = gb.Filter(walk)
    with debugging():
        first = flt.run(KEY, Y[:2])
        second = flt.resume(first.state, Y[2:])
        assert jax.config.jax_disable_jit
    scores = [piece.diagnostics["log_predictive"].sum() for piece in (first, second)]
    assert_allclose(sum(scores), EVIDENCE)


@pytest.mark.slow
def test_a_fit_and_many_series_under_debugging_settings():
    model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
    with debugging():
        fit = gb.MAP(model).run(KEY, Y)
        many = gb.Filter(walk).run_many(KEY, np.stack([Y, Y]))
    assert_allclose(fit["noise"], gb.MAP(model).run(KEY, Y)["noise"])
    assert_allclose(many.log_likelihood, EVIDENCE)


def test_threads_do_not_record_each_others_sites():
    meeting = threading.Barrier(2)

    def score(_):
        def model(y):
            with suppress(threading.BrokenBarrierError):  # they meet here unless they take turns
                meeting.wait(0.3)
            sample("extra", dist.Normal(), obs=0.0)
            walk(y)

        return gb.Filter(model).log_likelihood(KEY, Y)

    with ThreadPoolExecutor(2) as pool:
        assert_allclose(list(pool.map(score, range(2))), EVIDENCE + stats.norm.logpdf(0))


@pytest.mark.parametrize("method", ["forecast", "backtest"])
def test_a_horizon_too_long_for_memory_is_refused(method):
    with pytest.raises(ValueError, match=r"GB of memory.*fewer `steps`"):
        getattr(gb.Filter(walk), method)(KEY, 10**13, Y)
