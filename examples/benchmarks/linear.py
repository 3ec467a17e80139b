"""Linear-Gaussian jobs, beside statsmodels, dynamax and simdkalman."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import simdkalman
from dynamax.linear_gaussian_ssm import inference as dynamax
from numpyro.contrib.control_flow import scan
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother
from timing import KEY, report, timed

import gbfilter as gb

STEPS = 100_000
# What our result does not hold. statsmodels is timed with and without storing it.
UNREPORTED = (
    kalman_filter.MEMORY_NO_GAIN
    | kalman_filter.MEMORY_NO_SMOOTHING
    | kalman_filter.MEMORY_NO_STD_FORECAST
)


def linear(F, Q, H, y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.MultivariateNormal(F @ x, Q))
        numpyro.sample("y", dist.Normal(H @ x, 1.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(jnp.zeros(len(F)), 1.0)), y)


class System(NamedTuple):
    """`x ~ N(F x, Q)` from `N(0, I)`, and `y ~ N(H x, I)`."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray

    @property
    def model(self):
        return partial(linear, *self)

    def data(self, steps=STEPS):
        rng = np.random.default_rng(1)
        x, y = np.zeros(len(self.F)), rng.normal(size=(steps, len(self.H)))
        for t, shock in enumerate(rng.multivariate_normal(x, self.Q, steps)):
            x = self.F @ x + shock
            y[t] += self.H @ x
        return y

    def for_dynamax(self):
        F, Q, H = map(jnp.asarray, self)
        return dynamax.make_lgssm_params(jnp.zeros(len(F)), F @ F.T + Q, F, Q, H, jnp.eye(len(H)))

    def for_statsmodels(self, y):
        (F, Q, H), size = self, len(self.F)
        peer = kalman_smoother.KalmanSmoother(len(H), size, size)
        peer.bind(y)
        peer.design, peer.obs_cov = H, np.eye(len(H))
        peer.transition, peer.selection, peer.state_cov = F, np.eye(size), Q
        peer.initialize_known(np.zeros(size), F @ F.T + Q)
        peer.set_smoother_output(
            kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        )
        return peer


def dense(size, sensors):
    rng = np.random.default_rng(0)
    turn, mixing = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(size, size))
    return System(
        0.95 * turn,
        0.1 * (mixing @ mixing.T / size + np.eye(size)),
        rng.normal(size=(sensors, size)),
    )


def seasonal():
    F = np.eye(13, k=-1)
    F[:3] = 0
    F[0, :2], F[1, 1], F[2, 2:] = 1, 1, -1
    return System(F, np.diag([0.1, 0.001, 0.01] + [0] * 10), np.eye(13)[:1] + np.eye(13)[2])


def moments(means, covariances):
    return means, covariances.diagonal(axis1=-2, axis2=-1) ** 0.5


def filter_moments(params, y):
    """Under `jit`, dynamax then stores no more than it must."""
    found = dynamax.lgssm_filter(params, y)
    return moments(found.filtered_means, found.filtered_covariances)


def smoother_moments(params, y):
    found = dynamax.lgssm_smoother(params, y)
    return moments(found.smoothed_means, found.smoothed_covariances)


def timed_statsmodels(call, kind):
    run = timed(call)
    found = (getattr(run.answer, f"{kind}_{part}").T for part in ("state", "state_cov"))
    return run._replace(answer=moments(*found))


def timed_ours(method, y, site="x"):
    return timed(lambda: ((result := method(KEY, y)).mean[site], result.std[site]))


def filtering(name, system, y=None):
    # At 64 states statsmodels' covariances for all the steps would take over 10 GB.
    y = system.data(STEPS if len(system.F) < 64 else STEPS // 5) if y is None else y
    peer = system.for_statsmodels(y)
    runs = (
        timed_statsmodels(partial(peer.filter, conserve_memory=flags), "filtered")
        for flags in (0, UNREPORTED)
    )
    peers = {"statsmodels": min(runs, key=lambda run: run.seconds)}
    if not np.isnan(y).any():  # dynamax takes no gaps
        peers["dynamax"] = timed(partial(jax.jit(filter_moments), system.for_dynamax(), y))
    report(f"Kalman, {name}", timed_ours(gb.Filter(system.model).run, y), peers)


def small():
    filtering("1 × 1", dense(1, 1))
    filtering("4 × 2", dense(4, 2))


def large():
    filtering("8 × 2", dense(8, 2))
    filtering("13 × 1, seasonal", seasonal())
    filtering("24 × 4", dense(24, 4))
    filtering("64 × 8, 20,000 steps", dense(64, 8))


def gaps():
    y = (system := dense(4, 2)).data()
    y[::20] = np.nan
    filtering("4 × 2, 5% missing", system, y)


def smoother():
    y = (system := dense(4, 2)).data()
    peers = {
        "statsmodels": timed_statsmodels(system.for_statsmodels(y).smooth, "smoothed"),
        "dynamax": timed(partial(jax.jit(smoother_moments), system.for_dynamax(), y)),
    }
    report("smoother, 4 × 2", timed_ours(gb.Filter(system.model).smooth, y), peers)


def gradient():
    y = (system := dense(4, 2)).data()

    def timed_gradient(log_likelihood):
        slope = jax.jit(
            jax.grad(lambda F, q, y: log_likelihood(System(F, q * system.Q, system.H), y), (0, 1))
        )
        return timed(lambda: jnp.append(*slope(system.F, 1.0, y)))

    ours = timed_gradient(lambda s, y: gb.Filter(s.model).log_likelihood(KEY, y))
    peer = timed_gradient(lambda s, y: dynamax.lgssm_filter(s.for_dynamax(), y).marginal_loglik)
    report("gradient, 4 × 2", ours, {"dynamax": peer}, rtol=1e-5)


def robust():
    y = (system := dense(4, 2)).data()

    def run(divergence):
        flt = gb.Filter(system.model, divergence=divergence)
        return timed(lambda: flt.run(KEY, y).mean["x"])

    for note in ("", ", 5% missing"):
        plain = run("kl")._replace(answer=None)  # another posterior
        for name in ("DSM", "WoLF"):
            report(f"{name}, 4 × 2{note}", run(name.lower()), {"our Kalman": plain})
        y[::20] = np.nan


def anomalies():
    y = (system := dense(1, 1)).data()
    y[::20] += 30
    peer = timed(partial(system.for_statsmodels(y).filter, conserve_memory=UNREPORTED))
    flt = gb.Filter(system.model, noise=gb.Anomalies())
    ours = timed(lambda: flt.run(KEY, y).mean["x"])
    report("Anomalies, 1 × 1", ours, {"statsmodels": peer._replace(answer=None)})


def backtest():
    y = (system := dense(4, 2)).data(1000)
    flt = gb.Filter(system.model)
    run = timed(lambda: flt.run(KEY, y).mean["x"])._replace(answer=None)
    ours = timed(lambda: flt.backtest(KEY, 12, y).mean["y"])
    report("backtest of 1,000 origins, 12 steps ahead", ours, {"our run": run})


def many():
    system, rng = System(np.eye(1), 0.09 * np.eye(1), np.eye(1)), np.random.default_rng(0)
    ys = rng.normal(0.3 * rng.normal(size=(10_000, 1000)).cumsum(1))
    flt = gb.Filter(partial(gb.models.local_level, start_scale=1.0), keep="level")
    compiled, peer = (
        jax.jit(jax.vmap(filter_moments, (None, 0))),
        simdkalman.KalmanFilter(*system, np.eye(1)),
    )

    def with_simdkalman():
        wanted = {"smoothed": False, "filtered": True, "observations": False}
        found = peer.compute(ys, 0, np.zeros(1), 1.09 * np.eye(1), **wanted).filtered.states
        return moments(found.mean, found.cov)

    for note in ("", ", 5% missing"):
        peers = {"simdkalman": timed(with_simdkalman)}
        if not note:
            peers["dynamax"] = timed(partial(compiled, system.for_dynamax(), ys[..., None]))
        ours = timed_ours(flt.run_many, ys, "level")
        report(f"10,000 series of 1,000 steps{note}", ours, peers)
        ys[rng.random(ys.shape) < 0.05] = np.nan
