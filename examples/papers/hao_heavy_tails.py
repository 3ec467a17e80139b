"""Hao, *Novel Computational Methods for State Space Filtering* (2023), §4.4.5 and §5.4.6.

The thesis gives orderings: under heavy stable noise the stable filter is the best of the
variational ones, and RKFNet is level with them or ahead. As there, each filter's tails and scale
are first fitted to a sample of the noise. RKFNet sees only observations.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from gbfilter.models import constant_velocity, simulate
from scipy.optimize import minimize

import gbfilter as gb
from gbfilter.distributions import Slash, SubGaussianStable, VarianceGamma

KEY, SCALE, STEPS, TRAINING, TESTING = jax.random.key(0), 10**0.5, 100, 3200, 200
FAMILIES = {
    "stable": SubGaussianStable,
    "student_t": dist.MultivariateStudentT,
    "slash": Slash,
    "variance_gamma": VarianceGamma,
}


def fit(name, sample):
    """The rule and the scale of highest likelihood."""

    def tail(p):
        return 2 * jax.nn.sigmoid(p[0]) if name == "stable" else jnp.exp(p[0])

    def loss(p):
        return (
            -FAMILIES[name](tail(p), jnp.zeros(2), scale_tril=jnp.exp(p[1]) * jnp.eye(2))
            .log_prob(sample)
            .mean()
        )

    best = minimize(
        jax.jit(jax.value_and_grad(loss)), [0.0, 1.0], jac=True, bounds=[(-4, 4), (-5, 40)]
    ).x
    return gb.ScaleMixture(
        name, **{"alpha" if name == "stable" else "df": float(tail(best))}
    ), np.exp(best[1])


def rmse(rule, scale, ys, truth):
    flt = gb.Filter(constant_velocity, noise=rule)
    means = jax.jit(jax.vmap(lambda y: flt.run(KEY, y, noise=scale).mean["x"]))(ys)
    return float(np.sqrt(np.mean(np.sum((means - truth)[..., :2] ** 2, axis=-1))))


def tracks(count):
    """Independent tracks, cut from one long one and each moved back to the model's start."""
    path = simulate(constant_velocity, KEY, count * (STEPS + 1))["x"].reshape(count, STEPS + 1, 4)
    change = np.random.default_rng(0).normal([0, 0, 1, 1], size=(count, 1, 4)) - path[:, :1]
    drift = np.arange(1, STEPS + 1)[:, None] * change[..., 2:]
    return path[:, 1:] + change + np.concatenate([drift, 0 * drift], axis=-1)


def main():
    truth, rows = tracks(TRAINING + TESTING), {}
    for alpha in (0.3, 0.5, 1.1, 1.85):
        noise = SubGaussianStable(alpha, scale_tril=SCALE * jnp.eye(2)).sample(
            jax.random.key(1), truth.shape[:2]
        )
        ys = np.asarray(truth[..., :2] + noise)
        test = (ys[TRAINING:], truth[TRAINING:])
        row = {name: rmse(*fit(name, noise[:50].reshape(-1, 2)), *test) for name in FAMILIES}
        start = time.perf_counter()
        net = gb.Filter(constant_velocity, noise=gb.RKFNet()).train(KEY, ys[:TRAINING])
        seconds = time.perf_counter() - start
        rows[f"alpha = {alpha}"] = row | {"RKFNet": rmse(net, SCALE, *test), "training, s": seconds}
    print("Position RMSE under stable noise. Published: stable < student_t, slash < variance_gamma")
    print("for small alpha, with RKFNet level or ahead; all alike for alpha near 2.")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    with jax.enable_x64(True):  # errors reach 1e20
        main()
