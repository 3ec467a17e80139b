"""Tables from any library, with stray columns, text and several series."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gbfilter as gb
from tests.support import KEY, series, walk

Y, DAYS = series(12), pd.date_range("2024-03-08", periods=12)
FILTER = gb.Filter(walk)


def levels(*args, model=walk):
    return gb.Filter(model).run(KEY, *args).mean["x"]


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"day": list(DAYS.date), "depth": Y}),
        pl.LazyFrame({"depth": Y, "at": list(DAYS.tz_localize("UTC").to_pydatetime())}),
        pd.DataFrame({"day": DAYS, "depth": Y}),
        pd.read_csv(io.StringIO(pd.DataFrame({"depth": Y}, DAYS).to_csv())),
        pd.Series(Y.astype(str), DAYS),
    ],
    ids=["polars", "lazy", "pandas", "saved index", "numbers as text"],
)
def test_a_column_of_dates_is_the_time(table):
    result = FILTER.run(KEY, table)
    assert_allclose(result.mean["x"], levels(Y))
    assert str(result.time[-1]).startswith("2024-03-19")


@pytest.mark.parametrize("library", [pd, pl])
def test_a_model_may_select_its_column_beside_text_and_absent_days(library):
    rows = np.arange(12) != 5
    days, flt = list(DAYS[rows].date), gb.Filter(lambda table: walk(table["depth"].to_numpy()))
    table = library.DataFrame({"day": days, "depth": Y[rows], "remark": ["calm"] * 11})
    expected = levels(np.where(rows, Y, np.nan))[rows]
    assert_allclose(flt.run(KEY, table).mean["x"], expected)
    assert_allclose(flt.resume(flt.run(KEY, table[:5]).state, table[5:]).mean["x"], expected[5:])


def test_a_row_counter_that_is_observed_is_announced():
    table = pd.read_csv(io.StringIO(pd.DataFrame({"depth": Y}).to_csv()))
    with pytest.warns(gb.FilterWarning, match="observes the column 'Unnamed: 0'"):
        FILTER.run(KEY, table)


def test_the_cell_that_is_no_number_is_shown():
    table = pd.DataFrame({"remark": ["calm", "calm"], "depth": ["1.0", "1,5"]})
    with pytest.raises(gb.DataError, match=r"'1,5' in row 1.*decimal="):
        levels(table, model=lambda table: walk(table["depth"]))
    with pytest.raises(gb.DataError, match=r"Argument 1.*'1,5' in row 1"):
        levels(table["depth"])


def test_columns_are_matched_by_name_on_resume(tmp_path):
    table, noise = pd.DataFrame({"fine": Y, "rough": Y + 3}), np.array([0.2, 2.0])
    gb.save(FILTER.run(KEY, table[:6], r=noise).state, path := tmp_path / "state")
    result = FILTER.resume(gb.load(path), table[6:][["rough", "fine"]], r=noise)
    assert_allclose(result.mean["x"], FILTER.run(KEY, table, r=noise).mean["x"][6:])
    with pytest.warns(gb.FilterWarning, match=r"columns.*'other'"):
        FILTER.resume(gb.load(path), table[6:].rename(columns={"fine": "other"}), r=noise)


@pytest.mark.parametrize("order", [["well", "day"], ["day", "well"]])
def test_a_panel_goes_to_run_many_and_keeps_its_labels(order):
    wells = {"south": pd.Series(Y, DAYS), "north": pd.Series(-Y, DAYS).drop(DAYS[4])}
    panel = pd.concat(wells, names=["well", "day"]).reorder_levels(order)
    with pytest.raises(gb.DataError, match=r"2 series.*'well'.*run_many"):
        FILTER.run(KEY, panel)
    results = FILTER.run_many(KEY, panel.sample(frac=1, random_state=0))
    assert_allclose(results["north"].mean["x"], levels(wells["north"].asfreq("D")))
    assert_allclose(results.to_frame().loc["south", "x_mean"], levels(Y))
    assert list(results.time) == list(DAYS)


def test_years_and_months_are_one_series():
    index = pd.MultiIndex.from_product([[2023, 2024], range(1, 13)], names=["year", "month"])[6:18]
    assert_allclose(levels(pd.Series(Y, index)), levels(Y))


@pytest.mark.parametrize("keys", [np.array([7, 3]), np.array(["roof", "yard"])])
def test_an_argument_may_hold_the_keys_of_a_dict(keys):
    def model(y, keys, noise):
        walk(y, r=jnp.array([noise[key] for key in keys]))

    y, noise = series(12, 2), dict(zip(keys.tolist(), [0.2, 2.0], strict=True))
    assert_allclose(levels(y, keys, noise, model=model), levels(y, 1.0, np.array([0.2, 2.0])))
