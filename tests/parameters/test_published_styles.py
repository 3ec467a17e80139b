"""Models in the style of NumPyro's own examples, against NumPyro's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, diagnostics, factor, handlers, infer, sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, series


def ar2(y):
    a1, a2, constant = (sample(name, dist.Normal()) for name in ("a1", "a2", "constant"))
    sigma = sample("sigma", dist.HalfNormal())

    def step(carry, _):
        mean = constant + a1 * carry[0] + a2 * carry[1]
        return (sample("y", dist.Normal(mean, sigma)), carry[0]), mean

    with handlers.condition(data={"y": y[2:]}):
        deterministic("mean", scan(step, (y[1], y[0]), jnp.arange(len(y) - 2))[1])


def holt_winters(y, future=3):
    alpha, gamma = (sample(name, dist.Beta(2.0, 2.0)) for name in ("alpha", "gamma"))
    sigma, first = sample("sigma", dist.HalfNormal()), sample("first", dist.Normal())
    seasons = sample("seasons", dist.Normal().expand([2]))

    def step(carry, t):
        level, seasons = carry
        prediction = sample("prediction", dist.Normal(level + seasons[0], sigma))
        new = jnp.where(t < len(y), alpha * (y[t] - seasons[0]) + (1 - alpha) * level, level)
        season = jnp.where(
            t < len(y), gamma * (y[t] - level) + (1 - gamma) * seasons[0], seasons[0]
        )
        return (new, jnp.append(seasons[1:], season)), prediction

    with handlers.condition(data={"prediction": y}):
        _, predictions = scan(step, (first, seasons), jnp.arange(len(y) + future))
    if future:
        deterministic("ahead", predictions[-future:])


def volatility(y):
    step_size, df = sample("step_size", dist.Gamma(10.0, 30.0)), sample("df", dist.Gamma(6.0, 1.0))
    path = sample("path", dist.GaussianRandomWalk(step_size, len(y)))
    sample("returns", dist.StudentT(df, 0.0, jnp.exp(path)), obs=y)


def hidden_markov(y, by_hand=False):
    moves = sample("moves", dist.Dirichlet(1 + 3 * jnp.eye(2)).to_event(1))
    means = sample("means", dist.Normal(jnp.array([-1.0, 1.0]), 0.3).to_event(1))

    def step(z, y_t):
        z = sample("z", dist.Categorical(moves[z]))
        sample("y", dist.Normal(means[z], 0.7), obs=y_t)
        return z, None

    def forward(belief, y_t):
        joint = belief @ moves * jnp.exp(dist.Normal(means, 0.7).log_prob(y_t))
        return joint / joint.sum(), jnp.log(joint.sum())

    if by_hand:  # NumPyro's own enumeration needs Funsor
        factor("y", jax.lax.scan(forward, jnp.eye(2)[0], y)[1].sum())
    else:
        scan(step, 0, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "theirs"),
    [
        (ar2, {}),
        (holt_winters, {"future": 0}),
        (volatility, {}),
        (hidden_markov, {"by_hand": True}),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_mcmc_agrees_with_numpyro(model, theirs):
    y = np.sin(np.arange(20) / 2) + series(20) / 2
    fit = gb.MCMC(model, 500, 1500, 2, target_accept_prob=0.95).run(KEY, y)
    nuts = infer.MCMC(
        infer.NUTS(model, target_accept_prob=0.95),
        num_warmup=500,
        num_samples=3000,
        progress_bar=False,
    )
    nuts.run(KEY, jnp.asarray(y), **theirs)
    for name, expected in nuts.get_samples(group_by_chain=True).items():
        both = [fit.posterior[name].values, np.asarray(expected, float)]
        error = sum(x.var((0, 1)) / diagnostics.effective_sample_size(x) for x in both) ** 0.5
        assert (abs(both[0].mean((0, 1)) - both[1].mean((0, 1))) < 4.5 * error).all(), name
    assert model is not holt_winters or fit.posterior["ahead"].shape == (2, 1500, 3)
