"""Nonlinear jobs, beside dynamax, filterpy, particles and DAPPER."""

import os
import subprocess
import tempfile
from pathlib import Path

import filterpy.kalman as filterpy
import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax
from gbfilter.models import lorenz63, lorenz96, simulate, stochastic_volatility
from timing import KEY, Timed, report, timed

import gbfilter as gb


def apart(job, **arrays):
    """Time a peer that needs NumPy 1, in the environment that `make bench` made for it."""
    script = Path(__file__).with_name("apart.py")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "arrays.npz"), **arrays)
        python = os.path.abspath(os.environ["PEER_PYTHON"])
        subprocess.run(
            [python, script.resolve(), job, path],
            check=True,
            capture_output=True,
            cwd=folder,
            env=os.environ | {"HOME": folder},
        )
        with np.load(path) as found:
            return Timed(found["answer"], float(found["seconds"]))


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
