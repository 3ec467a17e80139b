import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import one_state, plane, walk

Y = np.ones(3)


def test_explain_prints_the_plan_that_it_returns(capsys):
    plan = gb.Filter(plane, divergence="robust").explain(np.ones((3, 2)))
    assert capsys.readouterr().out == f"{plan}\n"
    assert (plan.solver, plan.noise, plan.exact) == (gb.Kalman(), None, True)
    for part in (
        "3 steps",
        "x[2] ~ MultivariateNormal",
        "Kalman(), exact",
        "DSM(q=2.0, plateau=0.99)",
    ):
        assert part in " ".join(str(plan).split())


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (one_state(dist.Laplace), "'x' is Laplace, not Gaussian"),
        (one_state(observe=lambda x: dist.Normal(0, jnp.exp(x))), "spread of 'y' depends on 'x'"),
        (one_state(observe=lambda x: dist.Normal(jnp.abs(x))), "mean of 'y' is nonlinear"),
    ],
)
def test_what_is_rough_or_not_gaussian_goes_to_particles_and_kalman_refuses_it(model, reason):
    plan = gb.Filter(model).explain(Y)
    assert isinstance(plan.solver, gb.ParticleFilter)
    assert not plan.exact
    assert reason in str(plan)
    with pytest.raises(gb.ModelError, match=f"{reason}.*ParticleFilter"):
        gb.Filter(model, solver=gb.Kalman()).explain(Y)


def test_a_chosen_solver_is_used():
    assert gb.Filter(walk, solver=gb.ParticleFilter(50)).explain(Y).solver == gb.ParticleFilter(50)


@pytest.mark.parametrize("bend", [jnp.sin, jax.nn.softplus, lambda x: x / (1 + x**2)])
def test_a_smooth_gaussian_program_goes_to_the_ukf(bend):
    plan = gb.Filter(one_state(lambda x: dist.Normal(bend(x), 1.0))).explain(Y)
    assert (plan.solver, plan.exact) == (gb.UKF(), False)


def test_a_large_program_goes_to_an_ensemble():
    plan = gb.Filter(gb.models.lorenz96).explain(np.ones((3, 500)), size=500)
    assert isinstance(plan.solver, gb.ESRF)


@pytest.mark.parametrize("solver", [gb.EKF(), gb.UKF(), gb.EnKF(), gb.ESRF(), gb.LETKF()], ids=str)
def test_stochastic_volatility_is_refused(solver):
    with pytest.raises(
        gb.ModelError, match=r"'log_variance' only through its spread.*ParticleFilter"
    ):
        gb.Filter(gb.models.stochastic_volatility, solver=solver).explain(Y)


def test_volatility_in_the_transition_goes_to_particles():
    def model(y):
        def step(carry, y_t):
            h = sample("h", dist.Normal(0.98 * carry[0], 0.1))
            x = sample("x", dist.Normal(carry[1], jnp.exp(h)))
            sample("y", dist.Normal(x, 0.3), obs=y_t)
            return (h, x), None

        scan(step, (0.0, 0.0), y)

    assert isinstance(gb.Filter(model).explain(Y).solver, gb.ParticleFilter)
    assert gb.Filter(one_state(lambda x: dist.Normal(x, jnp.exp(x)))).explain(Y).solver == gb.UKF()
