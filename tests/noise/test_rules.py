"""Each variational rule against its paper's equations, and its particles against a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import gbfilter as gb
from tests.grid import GRID, grid_filter
from tests.support import KEY, F, H, Q, R, one_state, plane, series, walk

TIGHT = {"tolerance": 1e-10, "max_iterations": 300}
Y = series(6, 2)
Y[3] += 9


def by_the_book(rule):
    """Kalman's filter on `plane`; `rule(t, posterior)` iterates with `posterior(R_effective)`."""
    mean, cov, means = np.zeros(2), np.eye(2), []
    for y in Y:
        ahead, spread, last = F @ mean, F @ cov @ F.T + Q, {}

        def second_moment(noise, y=y, ahead=ahead, spread=spread, last=last):
            gain = spread @ H.T @ np.linalg.inv(H @ spread @ H.T + noise)
            last.update(mean=ahead + gain @ (y - H @ ahead), cov=spread - gain @ H @ spread)
            return np.outer(y - H @ last["mean"], y - H @ last["mean"]) + H @ last["cov"] @ H.T

        rule(second_moment)
        mean, cov = last["mean"], last["cov"]
        means.append(mean)
    return means


def test_adaptive_covariance_is_nakabayashis_algorithm_1():
    taper, belief = np.array([[1, 0.5], [0.5, 1]]), {"eta": 12.0, "B": 6 * R}
    xi = 20**2 - 15 * 20 + 16 + 32 + 14

    def rule(second_moment):
        eta = 2 / ((1 + 2 / (xi - 8)) * (1 + 2 / (belief["eta"] - 8)) - 1) + 8
        B = prior = (eta - 6) / (belief["eta"] - 6) * belief["B"]
        for _ in range(300):
            B = prior + taper * second_moment(B / (eta + 1 - 3))
        belief.update(eta=eta + 1, B=B)

    result = gb.Filter(plane, noise=gb.AdaptiveCovariance(20, taper, 12, **TIGHT)).run(KEY, Y)
    assert_allclose(result.mean["x"], by_the_book(rule), atol=1e-7)
    assert_allclose(
        result.diagnostics["observation_cov"][-1], belief["B"] / (belief["eta"] - 6), rtol=1e-7
    )


def test_switching_outliers_is_nakabayashis_algorithm_2():
    belief, flags = {"a": 1.0, "b": 10.0}, []

    def rule(second_moment):
        a0, b0 = belief["a"], belief["b"]
        if a0 > 2:
            a0 = 2 + 1 / ((1 + 1 / 8) * (1 + 1 / (a0 - 2)) - 1)
            b0 *= (a0 - 1) / (belief["a"] - 1)
        s, a, b = 0.5, a0, b0
        for _ in range(300):
            distance = np.trace(np.linalg.solve(R, second_moment(R / (1 - s + s * a / b))))
            s = special.expit(distance / 2 - np.log(b) + special.digamma(a) - a / b * distance / 2)
            a, b = a0 + s, b0 + s * distance / 2
        belief.update(a=a, b=b)
        flags.append(s)

    result = gb.Filter(plane, noise=gb.SwitchingOutliers(10, **TIGHT)).run(KEY, Y)
    assert_allclose(result.mean["x"], by_the_book(rule), atol=1e-7)
    assert_allclose(result.diagnostics["outlier_probability"], flags, atol=1e-7)
    assert flags[3] > 0.99


def test_scale_mixture_is_haos_algorithm_12():
    def rule(second_moment):
        weight, scale = 1.0, R
        for _ in range(300):
            moment = second_moment(scale / weight)
            weight = 3 / (np.trace(np.linalg.solve(scale, moment)) + 0.5)  # stable, with α = 1
            scale = (7 * R + weight * moment) / 8

    noise = gb.ScaleMixture("stable", alpha=1, scale_df=7, **TIGHT)
    assert_allclose(
        gb.Filter(plane, noise=noise).run(KEY, Y).mean["x"], by_the_book(rule), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "density"),
    [
        (gb.AdaptiveCovariance(np.inf, initial_memory=7), stats.t(5, scale=0.6**0.5).pdf),
        (
            gb.SwitchingOutliers(),
            lambda e: (stats.norm.pdf(e) + stats.t.pdf(e, 2, scale=10**0.5)) / 2,
        ),
        (gb.ScaleMixture("variance_gamma", df=2), stats.laplace(scale=0.5**0.5).pdf),
        (
            gb.ScaleMixture("slash", df=1),
            lambda e: -np.expm1(-(e**2) / 2) / e**2 / (2 * np.pi) ** 0.5,
        ),
    ],
    ids=lambda x: "" if callable(x) else str(x),
)
def test_the_first_predictive_density_is_exact(noise, density):
    flt = gb.Filter(walk, noise=noise)
    for y in (1e-9, 0.503, 7.003):
        assert_allclose(
            flt.log_likelihood(KEY, [y]),
            grid_filter([y], lambda y, _: density(y - GRID))[2],
            atol=2e-3,
        )


def constant_level(y):
    return walk(y, q=0.0)


@pytest.mark.slow
def test_particles_sample_the_hierarchical_model():
    y, variance = np.array([2.0, np.nan, -1.0, 4.0, 0.5]), np.geomspace(0.01, 300, 600)[:, None]
    prior = stats.norm.pdf(GRID) * stats.invgamma.pdf(variance, 3, scale=2) * variance
    joint = prior * np.prod(
        [stats.norm.pdf(v, GRID, variance**0.5) for v in y[~np.isnan(y)]], axis=0
    )
    noise = gb.AdaptiveCovariance(np.inf, initial_memory=8)
    result = gb.Filter(constant_level, noise=noise, solver=gb.ParticleFilter(30_000)).run(KEY, y)
    assert_allclose(result.log_likelihood, np.log(joint.sum() / prior.sum()), atol=0.03)
    assert_allclose(result.mean["x"][-1], np.sum(joint * GRID) / joint.sum(), atol=0.03)
    assert_allclose(
        result.diagnostics["observation_cov"][-1], np.sum(joint * variance) / joint.sum(), rtol=0.02
    )


def test_particles_sample_the_outlier_indicators():
    y, scale = np.array([0.5, 9.0, -1.0, -7.0]), np.geomspace(0.1, 1e5, 800)[:, None]
    prior = stats.norm.pdf(GRID) * stats.invgamma.pdf(scale, 1, scale=10) * scale
    joint = prior * np.prod(
        [(stats.norm.pdf(v, GRID) + stats.norm.pdf(v, GRID, scale**0.5)) / 2 for v in y], axis=0
    )
    result = gb.Filter(
        constant_level, noise=gb.SwitchingOutliers(), solver=gb.ParticleFilter(30_000)
    ).run(KEY, y)
    assert_allclose(result.log_likelihood, np.log(joint.sum() / prior.sum()), atol=0.03)
    assert_allclose(result.mean["x"][-1], np.sum(joint * GRID) / joint.sum(), atol=0.03)


@pytest.mark.slow
def test_a_heavy_tailed_program_dispatches_by_itself():
    model = one_state(observe=lambda x: dist.StudentT(3.0, x, 1.0))
    plan, y = gb.Filter(model).explain(Y), np.array([[0.3, 50.0], [np.nan, 1.0]])
    assert (plan.solver, plan.noise, plan.exact) == (gb.Kalman(), gb.ScaleMixture(), False)
    implied = gb.Filter(model).run(KEY, y)
    chosen = gb.Filter(walk, noise=gb.ScaleMixture(df=3, per_entry=True)).run(KEY, y)
    assert_allclose(implied.mean["x"], chosen.mean["x"])
    assert (
        implied.diagnostics["entry_weight"][0, 1]
        < 0.01
        < 0.5
        < implied.diagnostics["entry_weight"][0, 0]
    )
    exact = gb.Filter(model, solver=gb.ParticleFilter(30_000)).run(KEY, y)
    mean, _, evidence = grid_filter(
        y, lambda y, _: np.prod([stats.t.pdf(v - GRID, 3) for v in y if v == v], axis=0)
    )
    assert_allclose([*exact.mean["x"], exact.log_likelihood], [*mean, evidence], atol=0.03)
    assert_allclose([*implied.mean["x"], implied.log_likelihood], [*mean, evidence], atol=0.1)


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: dist.Cauchy(x, 1.0),
        lambda x: dist.MultivariateStudentT(3.0, x * jnp.ones(2), jnp.eye(2)),
        lambda x: gb.distributions.SubGaussianStable(1.5, jnp.sin(x)),
        lambda x: gb.distributions.Slash(2.0, x, scale_tril=jnp.eye(2)),
        lambda x: gb.distributions.VarianceGamma(2.0, x),
    ],
)
def test_every_heavy_tailed_distribution_is_recognised(observe):
    assert gb.Filter(one_state(observe=observe)).explain(Y).noise == gb.ScaleMixture()


@pytest.mark.slow
def test_outliers_do_not_inflate_the_learned_covariance_nor_absence_shrink_it():
    """The reference is the covariance of the clean errors as drawn, forgotten at the same rate.

    It shares the estimate's sampling error, which leaves that of not knowing the state. With a
    state variance of P = 0.18 and 2 × 600 effective readings, a variance of 4 is off by
    √(4P / (4 × 1200)) = 1.2% in one series, and by 0.3% in the mean of 16. The tolerance of 2% is
    four such standard errors, plus 0.8% for the bias of a robust estimate, which is about −0.6%.
    """
    rng, memory, steps, half = np.random.default_rng(0), 600, 4000, 2000
    flt = gb.Filter(walk, noise=gb.AdaptiveCovariance(memory), divergence="robust")
    sd, with_both, with_one = np.sqrt(np.diag(4 * R)), [], []

    def reference(errors, clean):
        weights = clean * (1 - 1 / memory) ** np.arange(len(errors))[::-1]
        return np.cov(errors.T, aweights=weights)

    def second_given_first(cov):
        return cov[0, 1] / cov[0, 0], cov[1, 1] - cov[0, 1] ** 2 / cov[0, 0]

    for _ in range(16):
        errors, clean = rng.multivariate_normal([0, 0], 4 * R, steps), rng.random(steps) > 0.05
        y = 0.1 * rng.normal(size=(steps, 1)).cumsum(0) + errors + 100 * ~clean[:, None]
        y[500], clean[500], y[half:, 1] = 1e12, False, np.nan
        learned = np.asarray(flt.run(KEY, y, q=0.1).diagnostics["observation_cov"])
        with_both.append(learned[half - 1] - reference(errors[:half], clean[:half]))
        with_one.append(learned[-1, 0, 0] - reference(errors, clean)[0, 0])
        # The first sensor alone says nothing of the second's slope on it or residual variance.
        assert_allclose(
            second_given_first(learned[-1]), second_given_first(learned[half - 1]), rtol=1e-9
        )
    assert_allclose(np.mean(with_both, axis=0) / np.outer(sd, sd), 0, atol=0.02)
    assert_allclose(np.mean(with_one) / sd[0] ** 2, 0, atol=0.02)


def test_the_chosen_memory_is_short_only_if_the_noise_changes():
    flt, y = gb.Filter(walk, noise=gb.AdaptiveCovariance()), series(1000)
    steady = flt.choose_memory(KEY, y, q=0.01).memory
    changing = flt.choose_memory(KEY, y * np.tile(np.repeat([1, 4], 100), 5), q=0.01).memory
    assert changing < 50 < 200 < steady


@pytest.mark.slow
def test_a_local_ensemble_learns_each_sensors_variance():
    scales = np.tile([1.0, 2.0], 20)
    y = gb.models.simulate(gb.models.lorenz96, KEY, 400, noise=scales)["y"]
    solver = gb.LETKF(10, 1.04, gb.GaspariCohn(7.3, period=40))
    flt = gb.Filter(
        gb.models.lorenz96, solver=solver, noise=gb.AdaptiveCovariance(taper="diagonal")
    )
    learned = flt.run(KEY, y, noise=1.5).diagnostics["observation_cov"][-1]
    assert_allclose(learned.reshape(20, 2).mean(0), [1, 4], rtol=0.1)


@pytest.mark.parametrize(
    ("noise", "solver"),
    [(gb.AdaptiveCovariance(**TIGHT), None), (gb.SwitchingOutliers(**TIGHT), gb.ESRF(4))],
    ids=["adaptive", "switching"],
)
@pytest.mark.slow
def test_the_gradient_passes_through_the_iterations_and_gaps(noise, solver):
    y, flt = (
        np.array([[0.5, 1.0], [np.nan, 6.0], [np.nan, np.nan], [1.0, 0.0]]),
        gb.Filter(walk, noise=noise, solver=solver),
    )
    with jax.enable_x64(True):
        evidence = jax.jit(jax.value_and_grad(lambda r: flt.log_likelihood(KEY, y, r=r)))
        assert_allclose(
            evidence(1.0)[1], (evidence(1.0001)[0] - evidence(0.9999)[0]) / 2e-4, rtol=1e-4
        )


def test_a_loop_that_often_stops_at_its_cap_warns():
    with pytest.warns(gb.FilterWarning, match="did not converge.*max_iterations"):
        result = gb.Filter(walk, noise=gb.ScaleMixture(max_iterations=1)).run(KEY, [1.0, None, 5.0])
    assert result.diagnostics["iterations"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (plane, {"noise": gb.AdaptiveCovariance(8)}, "must exceed 2m . 4 = 8"),
        (plane, {"noise": gb.AdaptiveCovariance(taper=np.eye(3))}, "taper is for 3 entries"),
        (plane, {"noise": gb.SwitchingOutliers(), "divergence": "dsm"}, "twice"),
        (plane, {"noise": gb.AdaptiveCovariance(), "divergence": gb.KL(0.5)}, "Bayes"),
        (plane, {"noise": gb.RKFNet()}, "untrained"),
        (one_state(observe=dist.Laplace), {"noise": gb.ScaleMixture()}, "'y' is Laplace"),
        (
            one_state(observe=dist.Cauchy),
            {"noise": gb.ScaleMixture("slash")},
            "'y' is Cauchy already",
        ),
    ],
)
def test_what_makes_no_sense_is_refused(model, options, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(model, **options).explain(Y)


@pytest.mark.slow
def test_a_trained_rkfnet_rivals_the_filter_that_knows_the_noise():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(300, 40)).cumsum(1)
    ys = truth + 8 * rng.standard_t(1.5, truth.shape)  # the model believes in a scale of 1
    ys[:, 7] = np.nan
    net = gb.Filter(walk, noise=gb.RKFNet((16,), 300, 32, 0.02), progress_bar=False).train(
        KEY, ys[100:]
    )

    def error(noise, r):
        flt = gb.Filter(walk, noise=noise)
        return np.abs(
            jax.jit(jax.vmap(lambda y: flt.run(KEY, y, r=r).mean["x"]))(ys[:100]) - truth[:100]
        ).mean()

    assert error(net, 1.0) < 1.1 * error(gb.ScaleMixture(df=1.5), 8.0)


@pytest.mark.parametrize("noise", [gb.SwitchingOutliers(), gb.ScaleMixture(df=3)], ids=str)
def test_an_outlier_captures_neither_a_vague_start_nor_a_filter_lulled_by_clean_data(noise):
    y = 0.5 * series(400)
    y[0], y[350] = 60, 1000
    mean = gb.Filter(walk, noise=noise).run(KEY, y, q=0.3, first=10.0).mean["x"]
    assert mean[0] < 10
    assert np.abs(mean[20:]).max() < 3
