import pickle

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from gbfilter.models import growth, lorenz96, simulate
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import gbfilter as gb
from tests.support import KEY, one_state, series, walk

# Only the sum is observed, so the two entries are strongly correlated.
summed = one_state(
    lambda x: dist.Normal(0.95 * x, 0.3), lambda x: dist.Normal(x.sum(), 0.1), jnp.zeros(2)
)
TRUTH = series(400).cumsum()
Y = TRUTH + series(400, seed=1)


@pytest.mark.slow
def test_kalman_sits_at_the_floor_and_a_mean_field_is_flagged():
    y, exact = 0.5 * series(40), gb.Filter(summed)
    reference = exact.reference(KEY, y)
    assert reference.trusted
    assert "trusted" in repr(reference)
    assert reference.to_arviz(50).posterior.sizes["chain"] == 4
    field = gb.Filter(summed, solver=gb.MeanField("reverse_kl"))
    table = gb.compare({"exact": exact.run(KEY, y), "field": field.run(KEY, y)}, reference)
    assert table.verdict.tolist() == ["at the floor", "overconfident"]
    assert 0.5 < table.mean_error["exact"] / table.mean_error_floor["exact"] < 2
    assert (
        table.wasserstein["exact"]
        < table.wasserstein_floor["exact"]
        < 0.1
        < table.wasserstein["field"]
    )


def test_the_columns_are_their_definitions():
    right = gb.Filter(walk).run(KEY, Y, q=1.0)
    with pytest.warns(gb.FilterWarning, match="intervals cannot be trusted"):
        wrong = gb.Filter(walk).run(KEY, Y, q=0.1)
    table = gb.compare({"right": right, "wrong": pickle.loads(pickle.dumps(wrong))}, right, TRUTH)
    row, (mean, std), unit = table.loc["wrong"], (wrong.mean["x"], wrong.std["x"]), right.std["x"]
    z, shift, gap = (TRUTH - mean) / std, (mean - right.mean["x"]) / unit, np.abs(std / unit - 1)
    expected = {
        "mean_error": np.mean(shift**2) ** 0.5,
        "std_ratio": np.mean(std / unit),
        "wasserstein": np.mean(stats.foldnorm.mean(abs(shift[1:]) / gap[1:], scale=gap[1:]))
        * 399
        / 400,
        "rmse": np.mean((TRUTH - mean) ** 2) ** 0.5,
        "crps": np.mean(
            std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        ),
        "coverage": np.mean(abs(z) < stats.norm.ppf(0.95)),
        "worst_error": abs(z).max(),
        "log_score": wrong.log_likelihood / 400,
    }
    assert_allclose(row[list(expected)].astype(float), list(expected.values()), rtol=1e-3)
    white = (Y - right.predicted_mean["y"]) / right.predicted_std["y"]
    assert_allclose(
        table.whiteness["right"], acorr_ljungbox(white, [10]).lb_pvalue.item(), atol=0.05
    )
    assert row.whiteness < 1e-6
    assert_allclose(
        table.loc["right", ["innovation_std", "spread_over_error"]].astype(float), 1, atol=0.12
    )
    assert table.robust_score["right"] > row.robust_score
    assert (table.seconds > 0).all()


def test_an_outlier_dominates_the_log_score_and_not_the_robust_one():
    flt = gb.Filter(walk, divergence="robust")
    clean, dirty = (
        gb.compare(flt.run(KEY, y)).iloc[0] for y in (Y, Y + 1e4 * (np.arange(400) == 99))
    )
    assert dirty.log_score < -1e4
    assert_allclose(dirty.robust_score, clean.robust_score, atol=0.03)


def test_what_cannot_be_compared_is_refused():
    flt = gb.Filter(walk, keep="x")
    result = flt.run(KEY, Y)
    with pytest.raises(gb.DataError, match="'a' and 'b' come from different data"):
        gb.compare({"a": result, "b": flt.run(KEY, Y[::-1])})
    with pytest.raises(ValueError, match="is filtered, and the reference smoothed"):
        gb.compare(result, flt.smooth(KEY, Y))
    with pytest.raises(gb.DataError, match="shape"):
        gb.compare(result, truth=TRUTH[1:])


@pytest.mark.slow
def test_psmf_ranks_ahead_of_the_enkf_on_the_growth_model():
    truth = simulate(growth, KEY, 300)
    results = {
        str(s): gb.Filter(growth, solver=s).run(KEY, truth["y"])
        for s in (gb.PSMF(300), gb.EnKF(300))
    }
    table = gb.compare(results, gb.Filter(growth).reference(KEY, truth["y"]), truth)
    scores = table[["mean_error", "wasserstein", "rmse", "crps"]]
    assert (scores.iloc[0] < scores.iloc[1]).all()


@pytest.mark.slow
def test_the_reference_declares_itself_unfit_on_lorenz96():
    y, flt = simulate(lorenz96, KEY, 100)["y"], gb.Filter(lorenz96, solver=gb.ESRF(24, 1.02))
    with pytest.warns(gb.FilterWarning, match="cannot be trusted with 200 particles"):
        reference = flt.reference(KEY, y, max_particles=200)
    with pytest.warns(gb.FilterWarning, match="neither can this comparison"):
        assert gb.compare(flt.run(KEY, y), reference).verdict.item() == "reference unfit"


def test_the_plots_draw_what_they_say():
    results = {name: gb.Filter(walk, divergence=name).run(KEY, Y) for name in ("kl", "robust")}
    axes = plt.subplots(3)[1]
    assert (gb.plot_compare(results, results["kl"], TRUTH, ax=axes) == axes).all()
    assert not axes[1].lines[0].get_ydata().any()
    assert_allclose(axes[2].lines[1].get_ydata(), results["robust"].diagnostics["weight"])
    for truth in (None, TRUTH):
        assert_allclose(
            gb.plot_calibration(results, truth, bins=4).patches[0].get_data().values, 1, atol=0.2
        )
    plain, robust = gb.plot_influence(["kl", "robust"]).lines
    assert_allclose(plain.get_ydata(), plain.get_xdata() / 2, atol=1e-12)
    assert robust.get_ydata()[-1] < 1 < robust.get_ydata().max()
    assert results["robust"].plot_noise().get_ylabel() == "weight"
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        *(gb.Kalman(), gb.EKF(), gb.UKF(), gb.MeanField(), gb.EnKF(), gb.ESRF(), gb.LETKF()),
        *(gb.ParticleFilter(500), gb.IEWPF(), gb.SMF(), gb.PSMF(), gb.SIRESRF(), gb.GMMEnKF()),
    ],
    ids=str,
)
def test_arviz_takes_every_solvers_result(solver, tmp_path):
    result = gb.Filter(walk, solver=solver).run(KEY, [1.0, None, 0.5])
    result.to_arviz(300).to_netcdf(tmp_path / "draws.nc")
    data = az.from_netcdf(tmp_path / "draws.nc")
    error = (az.summary(data)["mean"].astype(float) - result.mean["x"]) / result.std["x"]
    assert abs(error).max() < 0.2
    assert az.rhat(data)["x"].max() < 1.05
    assert az.ess(data)["x"].min() > 300
    if isinstance(solver, gb.Kalman | gb.ParticleFilter):  # all others have the same layout
        az.plot_trace(data)
        az.plot_forest(data)
        (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(data)
        plt.close("all")
