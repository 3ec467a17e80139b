"""Nonlinear jobs, beside dynamax, filterpy, particles and DAPPER."""

import filterpy.kalman as filterpy
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dynamax import nonlinear_gaussian_ssm as dynamax
from gbfilter.models import lorenz63, lorenz96, simulate, stochastic_volatility
from numpyro.contrib.control_flow import scan
from scipy import stats
from timing import KEY, apart, report, timed

import gbfilter as gb


def runge_kutta(stack, x, dt=0.01):
    def tendency(s):
        return stack([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])

    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + dt * k3))


def unscented():
    unscented_for(10_000)
    unscented_for(100_000)


def unscented_for(steps):
    start, eye = np.array([1.509, -1.531, 25.46]), np.eye(3)
    settings = {"substeps": 1, "process_noise": 0.1}
    y = simulate(lorenz63, KEY, steps, **settings)["y"]
    flt = gb.Filter(lorenz63, solver=gb.UKF())
    params = dynamax.ParamsNLGSSM(
        start, 2 * eye, lambda x: runge_kutta(jnp.stack, x), 0.01 * eye, lambda x: x, 2 * eye
    )
    rule = dynamax.UKFHyperParams(1.0, 2.0, 0.0)
    compiled = jax.jit(lambda y: dynamax.unscented_kalman_filter(params, y, rule).filtered_means)

    def with_filterpy():
        points = filterpy.MerweScaledSigmaPoints(3, 1.0, 2.0, 0.0)
        peer = filterpy.UnscentedKalmanFilter(
            dim_x=3,
            dim_z=3,
            dt=0.01,
            hx=lambda x: x,
            fx=lambda x, dt: runge_kutta(np.array, x),
            points=points,
        )
        peer.x, peer.P, peer.Q, peer.R = start, 2 * eye, 0.01 * eye, 2 * eye
        return peer.batch_filter(y)[0][500:]

    # dynamax starts a step later, which is soon forgotten, and filterpy's gain leaves Q out.
    peers = {"dynamax": timed(lambda: compiled(y)[500:])}
    if steps <= 10_000:  # filterpy is by far the slower
        peers["filterpy"] = timed(with_filterpy)
    report(
        f"UKF, Lorenz-63, {steps:,} steps",
        timed(lambda: flt.run(KEY, y, **settings).mean["x"][500:]),
        peers,
        atol=0.2,
    )


def bootstrap():
    y = simulate(stochastic_volatility, KEY, 500)["y"]
    flt = gb.Filter(stochastic_volatility, solver=gb.ParticleFilter(100_000))
    ours = timed(lambda: flt.run(KEY, y).mean["log_variance"])
    report("bootstrap, 100,000 particles", ours, {"particles": apart("bootstrap", y=y)}, atol=0.05)


def binomial():
    """Influenza among 763 boys (British Medical Journal, 4 March 1978), in five substeps a day."""
    in_bed = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4.0])
    count, contact, recovery = 20_000, 1.9 / 763 / 5, 0.5 / 5

    def model(y):
        def step(carry, y_t):
            well, ill = carry
            for k in range(5):
                caught = numpyro.sample(f"in{k}", dist.Binomial(well, -jnp.expm1(-contact * ill)))
                cured = numpyro.sample(f"out{k}", dist.Binomial(ill, -jnp.expm1(-recovery)))
                well, ill = well - caught, ill + caught - cured
            numpyro.sample("y", dist.NegativeBinomial2(ill + 1e-6, 10.0), obs=y_t)
            return (well, ill), None

        scan(step, (762, 1), y)

    def with_numpy():
        rng, total = np.random.default_rng(0), 0.0
        well, ill = np.full(count, 762), np.ones(count, int)
        for y in in_bed:
            for _ in range(5):
                caught = rng.binomial(well, -np.expm1(-contact * ill))
                well, ill = well - caught, ill + caught - rng.binomial(ill, -np.expm1(-recovery))
            weights = stats.nbinom.pmf(y, 10, 10 / (10 + np.arange(764) + 1e-6))[ill]
            spots = (rng.random() + np.arange(count)) / count * weights.sum()
            kept = np.searchsorted(weights.cumsum(), spots).clip(max=count - 1)
            total, well, ill = total + np.log(weights.mean()), well[kept], ill[kept]
        return total

    flt = gb.Filter(model, solver=gb.ParticleFilter(count))
    ours = timed(lambda: flt.log_likelihood(KEY, in_bed))
    report("Binomial epidemic, 20,000 particles", ours, {"NumPy": timed(with_numpy)}, atol=0.3)


def ensembles():
    truth = simulate(lorenz96, KEY, 1000)
    solvers = {
        "ESRF": gb.ESRF(24, 1.02),
        "LETKF": gb.LETKF(10, 1.04, gb.GaspariCohn(7.3, period=40)),
    }
    for name, solver in solvers.items():
        flt = gb.Filter(lorenz96, solver=solver)
        ours = timed(lambda flt=flt: flt.run(KEY, truth["y"]).mean["x"])
        error = np.sqrt(np.mean((ours.answer - truth["x"])[400:] ** 2, axis=1)).mean()
        peer = apart(name, y=truth["y"], x=np.vstack([truth["x0"], truth["x"]]))
        report(f"{name}, Lorenz-96", ours._replace(answer=error), {"DAPPER": peer}, rtol=0.1)
