"""Pieces and indexes that could pass for sound ones."""

import datetime
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, level, one_state, plane, walk


@pytest.mark.parametrize("clock", [np.arange, lambda n: jnp.linspace(0, 1, n)])
def test_one_row_does_not_hide_a_restarting_index(clock):
    def step(x, row):
        x = sample("x", dist.Normal(x + row[1]))
        sample("y", dist.Normal(x), obs=row[0])
        return x, None

    flt = gb.Filter(lambda y: scan(step, 0.0, (y, 1.0 * clock(len(y)))))
    with pytest.raises(gb.ModelError, match="cannot be resumed"):
        flt.resume(flt.run(KEY, [1.0, 2.0, 3.0]).state, [0.0])


def test_a_piece_may_start_with_a_gap_where_the_first_may_not():
    flt = gb.Filter(lambda y: one_state(start=sample("x0", dist.Normal(y[0])))(y))
    first = flt.run(KEY, [1.0, 2.0])
    assert_allclose(flt.resume(first.state, [np.nan]).mean["x"], first.mean["x"][-1])


@pytest.mark.parametrize(
    "index", [pd.Index([2001, 2002, 2003], name="year"), pd.to_timedelta([1, 2, 3], "h")]
)
def test_times_of_any_kind_must_follow_the_states(index, tmp_path):
    flt, y = gb.Filter(walk), pd.Series([1.0, 2.0, 3.0], index)
    gb.save(flt.run(KEY, y.iloc[:2]).state, path := tmp_path / "state")
    assert flt.resume(gb.load(path), y.iloc[2:]).state.steps == 3
    with pytest.raises(gb.DataError, match="already seen"):
        flt.resume(gb.load(path), y.iloc[1:])
    with pytest.raises(gb.DataError, match="same kind of time index"):
        flt.resume(gb.load(path), y.iloc[2:].set_axis(pd.date_range("2024", periods=1)))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([datetime.date(2024, 1, day) for day in (3, 1)]),
        pd.Index(["2024-01-03", "2024-01-01"], name="date"),
        pd.MultiIndex.from_product([["seal"], pd.to_datetime(["2024-01-03", "2024-01-01"])]),
    ],
)
def test_dates_in_any_form_must_be_in_order(index):
    with pytest.raises(gb.DataError, match="out of order"):
        gb.Filter(walk).run(KEY, pd.Series([1.0, 2.0], index))


def test_masked_rows_and_decimals_are_read():
    rows, flt = np.ma.array([[1.0, -999.0]], mask=[[False, True]]), gb.Filter(plane)
    expected = flt.log_likelihood(KEY, [[1.0, None]])
    assert flt.log_likelihood(KEY, list(rows)) == expected
    assert flt.log_likelihood(KEY, pd.DataFrame([[Decimal(1), None]])) == expected


def test_text_and_none_are_named():
    with pytest.raises(gb.DataError, match="Argument 1 is not numeric"):
        gb.Filter(walk).run(KEY, [1.0, "n/a", 3.0])
    with pytest.raises(gb.DataError, match=r"params\['q'\]"):
        gb.Filter(level, params={"q": "1"})
    with pytest.raises(gb.ModelError, match=r"'q'.*NaN"):
        gb.Filter(level, params={"q": None, "r": 1.0}).explain([1.0])


def test_a_stray_column_is_announced():
    with pytest.warns(gb.FilterWarning, match="'y' observes the column 'year'"):
        gb.Filter(walk).run(KEY, pd.DataFrame({"year": [2001, 2002], "y": [1.0, 2.0]}))


@pytest.mark.parametrize("method", ["run", "smooth", "log_likelihood"])
def test_every_call_names_the_step_that_broke(method):
    flt = gb.Filter(one_state(lambda x: dist.Normal(jnp.exp(x), 0.1), start=1.0), solver=gb.EKF())
    with pytest.warns(gb.FilterWarning, match=r"'x' is not finite at step [23];"):
        getattr(flt, method)(KEY, [np.nan] * 7 + [1.0])


def test_a_file_that_lost_an_array_is_damaged(tmp_path):
    gb.save(gb.Filter(walk).run(KEY, [1.0]).state, path := tmp_path / "state.npz")
    arrays = dict(np.load(path))
    del arrays["belief.mean"]
    np.savez(path, **arrays)
    with pytest.raises(gb.DataError, match="damaged"):
        gb.load(path)
