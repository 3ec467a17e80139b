"""A program's body runs as seldom as it can, and no change to what it reads is missed."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import gbfilter as gb
from gbfilter.program import traces
from gbfilter.program.snapshots import snapshot
from tests.support import KEY, level, series, walk

Y = series(20)
SCALE, ARRAY, NESTED, SETTINGS = 1.0, np.ones(1), {"r": [1.0]}, SimpleNamespace(r=1.0)


def helper():
    return SCALE


CHANGES = {
    "global": (lambda y: walk(y, r=SCALE), lambda: globals().update(SCALE=2.0)),
    "helper's global": (lambda y: walk(y, r=helper()), lambda: globals().update(SCALE=2.0)),
    "array in place": (lambda y: walk(y, r=ARRAY[0]), lambda: ARRAY.fill(2.0)),
    "nested list": (lambda y: walk(y, r=NESTED["r"][0]), lambda: NESTED["r"].insert(0, 2.0)),
    "attribute": (lambda y: walk(y, r=SETTINGS.r), lambda: setattr(SETTINGS, "r", 2.0)),
    "partial's array": (partial(lambda y, r: walk(y, r=r[0]), r=ARRAY), lambda: ARRAY.fill(2.0)),
}


@pytest.fixture(autouse=True)
def _restored():
    yield
    globals().update(SCALE=1.0)
    ARRAY[0], NESTED["r"], SETTINGS.r = 1.0, [1.0], 1.0


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_to_what_the_program_reads_is_seen(change):
    program, make_change = CHANGES[change]
    flt = gb.Filter(program)
    assert_allclose(flt.log_likelihood(KEY, Y), gb.Filter(walk).log_likelihood(KEY, Y))
    make_change()
    assert_allclose(flt.log_likelihood(KEY, Y), gb.Filter(walk).log_likelihood(KEY, Y, r=2.0))


def test_data_that_is_changed_in_place_is_seen():
    y, flt = Y.copy(), gb.Filter(walk)
    flt.run(KEY, y)
    y[3] = 9.0
    assert flt.run(KEY, y).observed["y"][3] == 9.0


def test_a_program_that_reads_an_unknown_object_has_no_snapshot():
    assert snapshot(CHANGES["attribute"][0]) is None
    assert snapshot(CHANGES["global"][0]) == snapshot(CHANGES["global"][0]) is not None


def test_a_fit_runs_the_body_at_most_twice():
    calls = SimpleNamespace(count=0)

    def model(y):
        calls.count += 1
        level(y)

    gb.MAP(model).run(KEY, Y).summary()
    assert 1 <= calls.count <= 2


def test_an_unchanged_program_is_not_traced_again_for_new_data(monkeypatch):
    gb.Filter(walk).run(KEY, Y)
    monkeypatch.setattr(traces, "trace_program", None)
    assert_allclose(gb.Filter(walk).run(KEY, -Y).observed["y"], -Y)


def test_a_stream_takes_new_parameters_at_each_step():
    flt = gb.Filter(level, params={"q": 1.0, "r": 1.0})
    state = flt.resume(flt.run(KEY, Y).state, Y[:1]).state
    before = flt.resume(state, Y[:1]).predicted_std["x"] ** 2 - 1
    for q in (2.0, 3.0):
        after = gb.Filter(level, params={"q": q, "r": 1.0}).resume(state, Y[:1])
        assert_allclose(after.predicted_std["x"] ** 2, before + q**2)


def test_a_kept_trace_still_checks_each_new_value_against_its_support():
    model = partial(gb.models.local_level, noise=dist.HalfNormal(1.0))
    state = gb.Filter(model, params={"noise": 1.0}).run(KEY, [1.0, 2.0]).state
    state = gb.Filter(model, params={"noise": 2.0}).resume(state, [1.0]).state
    bad = gb.Filter(model, params={"noise": -1.0})
    for call in (partial(bad.run, KEY, [1.0, 2.0]), partial(bad.resume, state, [1.0])):
        with pytest.raises(gb.ModelError, match="outside its site's support"):
            call()
