"""The descent, and the fit by the filter over matrices."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from gbfilter.models import local_level
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import gbfilter as gb
from gbfilter.engine.passes import matrices
from gbfilter.parameters.optimiser.descent import descend, in_step
from gbfilter.parameters.optimiser.loss import Evaluation
from tests.support import KEY, compilations, series

MODEL = partial(local_level, drift=dist.HalfNormal(1.0), noise=dist.HalfNormal(2.0))
Y = series(100, gaps=[7]) + series(100, seed=1).cumsum() / 2


def ends(value, gradient, *starts):
    loss = SimpleNamespace(each=lambda xs: [Evaluation(value(x), gradient(x), 0.0) for x in xs])
    return in_step(loss, [descend(np.array(x), np.eye(len(x)), 1e-12, 500) for x in starts])


def test_descents_follow_rosenbrocks_valley_side_by_side():
    for end in ends(rosen, rosen_der, [-1.2, 1.0], [30.0, -20.0]):
        assert_allclose(end.position, 1.0, atol=1e-4)


def test_a_descent_steps_back_from_where_the_loss_is_undefined():
    def value(x):
        return x[0] - 0.01 * np.log(x[0]) if x[0] > 0 else np.inf

    (end,) = ends(value, lambda x: 1 - 0.01 / x, [5.0])
    assert_allclose(end.position, 0.01, rtol=1e-3)


def test_the_two_filters_give_one_fit(monkeypatch):
    fast = gb.MAP(MODEL).run(KEY, Y)
    monkeypatch.setattr(matrices, "suits", lambda job: False)
    slow = gb.MAP(MODEL).run(KEY, Y)
    assert fast.log_likelihood == pytest.approx(slow.log_likelihood, abs=1e-4)
    assert_allclose(fast.summary().to_numpy(float), slow.summary().to_numpy(float), rtol=1e-3)


def test_other_lengths_compile_nothing():
    def fit_and_use(y):
        flt = gb.Filter(MODEL, params=gb.MAP(MODEL).run(KEY, y))
        return flt.forecast(KEY, 5, y), flt.smooth(KEY, y), flt.backtest(KEY, 5, y)

    fit_and_use(Y[:70])
    with compilations() as events:
        for length in (71, 85, 99):
            fit_and_use(Y[:length])
    assert not events
