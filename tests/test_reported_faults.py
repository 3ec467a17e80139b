"""Faults that users of other libraries have met. The base case is a unit random walk."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, quick_for, rule, walk

EXACT = [gb.Kalman(), gb.EKF(), gb.UKF(), gb.MeanField("l2")]
LINEAR = [gb.EnKF(20_000), gb.ESRF(20_000), gb.LETKF(400, 1, gb.GaspariCohn(9, [0], [0, 0]))]
SAMPLED = [kind(20_000) for kind in (gb.ParticleFilter, gb.SMF, gb.PSMF, gb.SIRESRF, gb.GMMEnKF)]


def each(solvers, quick=(gb.Kalman, gb.ESRF, gb.ParticleFilter)):
    return pytest.mark.parametrize(
        "solver", quick_for(solvers, lambda s: type(s) in quick), ids=lambda s: type(s).__name__
    )


def two_sensors(y, push=(0.0, 0.0, 0.0), q=1.0, r=1.0, first=1.0, mask=True):
    """The second has variance 4. Every case fits one shape, so each solver compiles once."""

    def step(carry, row):
        x = sample("x", dist.Normal(carry[0] + row[1], carry[1]))
        with_mask = dist.Normal(x, r * jnp.array([1.0, 2.0])).mask(row[2])
        sample("y", with_mask, obs=row[0])
        return (x, q), None

    scan(step, (0.0, first), (y, jnp.asarray(push), jnp.broadcast_to(mask, y.shape)))


def run(solver, first_sensor, second=None, **settings):
    y = np.array([first_sensor, [second, None, None]], float).T
    settings = {"push": np.zeros(3), "q": 1.0, "r": 1.0, "first": 1.0, "mask": y == y} | settings
    return gb.Filter(two_sensors, solver=solver).run(KEY, y, **settings)


@pytest.mark.slow
@each(EXACT + LINEAR + SAMPLED)
def test_gaps_masks_drifts_and_no_process_noise(solver):
    # Five standard errors of a likelihood, for a sample.
    close = {"atol": 1e-6 if solver in EXACT else 15 / solver.num_particles**0.5}
    base = run(solver, [1, 2, 3])
    assert_allclose(
        [base.log_likelihood, *base.mean["x"]], [-5.231598, 0.5, 1.4, 2.384615], **close
    )
    gapped = run(solver, [1, None, 3]).log_likelihood
    assert_allclose(gapped, -3.953689, **close)
    mask = np.array([[True, False], [False, False], [True, False]])
    for hidden in (0, 1e300, np.inf):
        assert run(solver, [1, hidden, 3], mask=mask).log_likelihood == gapped
    assert_allclose(run(solver, [1, None, None]).log_likelihood, -1.515512, **close)
    if not getattr(solver, "local", False):  # which scores each sensor on its own
        assert_allclose(run(solver, [1, None, None], 2).log_likelihood, -3.436489, **close)
    assert_allclose(run(solver, [1, 2, 3], q=0.0).log_likelihood, -5.949963, **close)
    pushed = run(solver, [0, 10, 10], push=np.array([0, 10.0, 0]))
    assert_allclose(pushed.mean["x"], [0, 10, 10], **close)


@each([*EXACT, gb.EnKF(20_000), gb.ESRF(20_000)], quick=[gb.Kalman])
def test_derivatives_in_the_noise_variance(solver):
    @jax.jit
    @jax.grad
    def slope(variance, y, q):
        return gb.Filter(walk, solver=solver).log_likelihood(KEY, y, q, jnp.sqrt(variance))

    found = [slope(1.0, jnp.array([1, jnp.nan, 3]), 1.0), slope(1.0, jnp.array([1.0, 2, 3]), 0.0)]
    assert_allclose(found, [-0.163265, 0.25], atol=1e-5 if solver in EXACT else 0.05)


@each([*EXACT, *LINEAR[:2], SAMPLED[0]])
def test_with_no_observation_noise_the_means_are_the_data(solver):
    result = run(solver, [1, 2, 3], r=0.0)
    assert_allclose(result.mean["x"], [1, 2, 3], atol=1e-9)
    assert_allclose(result.log_likelihood, -4.256816, atol=1e-6 if solver in EXACT else 0.1)


@each([*SAMPLED[1:], gb.IEWPF(), gb.ParticleFilter(proposal="bootstrap")], quick=[gb.SMF])
def test_a_method_that_needs_observation_noise_says_so(solver):
    with pytest.raises(gb.ModelError, match="'y' has no noise at step 0"):
        run(solver, [1, 2, 3], r=0.0)


@each(
    [
        *EXACT,
        gb.EnKF(2000),
        gb.ESRF(2000),
        gb.LETKF(400, 1, gb.GaspariCohn(9)),
        gb.ParticleFilter(2000),
        gb.SMF(2000),
    ]
)
def test_float32_keeps_a_variance_after_a_vague_start(solver):
    std = jax.jit(lambda y: gb.Filter(walk, solver=solver).run(KEY, y, first=1e4).std["x"])(
        jnp.ones(1)
    )
    assert std.dtype == np.float32
    assert_allclose(std, 1, rtol=1e-3 if solver in EXACT else 0.1)


SMALL = [
    kind(100) for kind in (gb.EnKF, gb.ESRF, gb.ParticleFilter, gb.PSMF, gb.SIRESRF, gb.GMMEnKF)
]


@pytest.mark.parametrize(
    "options",
    quick_for(
        [
            {"solver": s}
            for s in (
                *EXACT,
                gb.MeanField("kl", True),
                LINEAR[2],
                *SMALL,
                gb.SMF(200, 2),
                gb.IEWPF(),
            )
        ]
        + [{"divergence": name} for name in ("robust", "dsm", "wolf", "beta")]
        + [
            {"noise": name}
            for name in ("AdaptiveCovariance", "SwitchingOutliers", "ScaleMixture", "RKFNet")
        ],
        lambda options: options in ({"divergence": "robust"}, {"noise": "SwitchingOutliers"}),
    ),
    ids=lambda options: str(*options.values()).split("(")[0],
)
def test_changing_units_changes_only_the_units(options):
    y = np.array([[1, 2], [np.nan, 1], [3, np.nan]])
    if name := options.get("noise"):
        options = {"noise": rule(name, 2)}
    flt = gb.Filter(two_sensors, **options)
    plain, *others = (
        np.array([(result := flt.run(KEY, u * y, q=u, r=u, first=u)).mean["x"], result.std["x"]])
        / u
        for u in (1.0, 2.0**-80, 2.0**80)
    )
    assert_allclose(others, [plain, plain], rtol=1e-6)
