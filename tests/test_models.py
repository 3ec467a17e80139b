import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import gbfilter as gb
from tests.support import KEY

zoo = gb.models


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings", "site"),
    [
        (zoo.local_level, {}, "level"),
        (zoo.trend_seasonal, {"period": 4}, "season"),
        (zoo.constant_velocity, {}, "x"),
        (zoo.stochastic_volatility, {}, "log_variance"),
        (zoo.lorenz63, {"substeps": 5, "process_noise": 0.1}, "x"),
        (zoo.mackey_glass, {}, "x"),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_the_default_filter_is_calibrated_on_simulated_data(model, settings, site):
    truth = zoo.simulate(model, KEY, 1500, **settings)
    result = gb.Filter(model).run(KEY, truth["y"], **settings)
    assert_allclose(np.std((result.mean[site] - truth[site]) / result.std[site]), 1, atol=0.2)


def test_lorenz63_solves_its_equations():
    def tendency(_, s):
        return [10 * (s[1] - s[0]), 28 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 / 3 * s[2]]

    truth = zoo.simulate(zoo.lorenz63, KEY, 1)
    assert_allclose(
        truth["x"][0], solve_ivp(tendency, (0, 0.25), truth["x0"], rtol=1e-10).y[:, -1], atol=1e-3
    )


def test_contamination_changes_only_the_marked_readings():
    clean = zoo.simulate(zoo.local_level, KEY, 1500)
    dirty = zoo.simulate(zoo.local_level, KEY, 1500, outliers=0.2, outlier_scale=30)
    assert_array_equal(clean["y"] != dirty["y"], dirty["outlier"])
    assert_allclose(np.std((dirty["y"] - dirty["level"])[dirty["outlier"]]), 30, rtol=0.15)


def test_a_distribution_makes_a_setting_a_site():
    with pytest.raises(gb.ModelError, match="No value is given for 'noise'"):
        gb.Filter(zoo.local_level).explain([1.0], noise=dist.HalfNormal())
