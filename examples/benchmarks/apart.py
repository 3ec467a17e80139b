"""The peers that need NumPy 1 or pandas 2. It is run with a job's name and a file of arrays."""

import sys
import time
from functools import partial

import numpy as np


def bootstrap(y):
    import particles
    from particles import collectors, state_space_models

    model = state_space_models.StochVol(mu=-1.0, rho=0.95, sigma=0.2)
    run = particles.SMC(
        state_space_models.Bootstrap(model, y), N=100_000, collect=[collectors.Moments()]
    )
    began = time.perf_counter()
    run.run()
    return [moments["mean"] for moments in run.summaries.moments], time.perf_counter() - began


def ensemble(name, x, y):
    import dapper.da_methods as methods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    HMM.tseq.Ko = len(y) - 1
    # Its radius is our half-width over 1.82.
    method = (
        methods.EnKF("Sqrt", N=24, infl=1.02)
        if name == "ESRF"
        else methods.LETKF(N=10, infl=1.04, loc_rad=4)
    )
    began = time.perf_counter()
    method.assimilate(HMM, x, y, liveplots=False)
    return np.mean(method.stats.err.rms.a[400:]), time.perf_counter() - began


def arima(y):
    from statsforecast.models import ARIMA

    answers, times = [], []
    for length in range(130, 161):
        began = time.perf_counter()
        fit = ARIMA((0, 1, 1), 12, (0, 1, 1)).fit(y[length - 100 : 2 * length - 100])
        answers.append(fit.model_["coef"]["sma1"])
        times.append(time.perf_counter() - began)
    return answers[0], np.median(times)


def airline(y, sizes, steps, period):
    """The 5%, 50% and 95% quantiles of each series' forecast, on all cores."""
    import pandas as pd
    from statsforecast import StatsForecast
    from statsforecast.models import ARIMA

    times = np.concatenate([*map(np.arange, sizes)])
    table = pd.DataFrame({"unique_id": np.repeat(range(len(sizes)), sizes), "ds": times, "y": y})
    began, model = time.perf_counter(), ARIMA((0, 1, 1), int(period), (0, 1, 1))
    ahead = StatsForecast([model], freq=1, n_jobs=-1).forecast(df=table, h=int(steps), level=[90])
    quantiles = ahead[["ARIMA-lo-90", "ARIMA", "ARIMA-hi-90"]].to_numpy()
    return quantiles.T.reshape(3, len(sizes), -1), time.perf_counter() - began


def iterated_filtering(y, low, high):
    """pypomp's IF2 on the Ricker map: 3 starts, 50 iterations and 1,000 particles."""
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp

    names = "growth", "spread", "effort"

    def rinit(theta_, key, covars, t0):
        return {"size": 7.0}

    def rproc(X_, theta_, key, covars, t, dt):
        shock = theta_["spread"] * jax.random.normal(key)
        return {"size": X_["size"] * jnp.exp(theta_["growth"] - X_["size"] + shock)}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["y"], theta_["effort"] * X_["size"] + 1e-30)

    began, starts = time.perf_counter(), np.random.default_rng(0).uniform(low, high, (3, 3))
    model = pypomp.Pomp(
        pd.DataFrame({"y": y}, np.arange(1.0, len(y) + 1)),
        pypomp.PompParameters([dict(zip(names, x.tolist(), strict=True)) for x in starts]),
        ["size"],
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        nstep=1,
        par_trans=pypomp.ParTrans(partial(jax.tree.map, jnp.log), partial(jax.tree.map, jnp.exp)),
    )
    steps = pypomp.RWSigma(dict.fromkeys(names, 0.02)).geometric_cooling(0.5)
    model.mif(J=1000, M=50, rw_sd=steps, key=jax.random.key(0))
    model.pfilter(J=2000, reps=5, key=jax.random.key(1))
    best = model.results().sort_values("logLik").iloc[-1]
    return best[[*names]].to_numpy(float), time.perf_counter() - began


if __name__ == "__main__":
    job, path = sys.argv[1:]
    arrays = dict(np.load(path))
    np.random.seed(0)  # noqa: NPY002, for the global generator of particles
    single = {"airline": airline, "if2": iterated_filtering}
    call = ({"bootstrap": bootstrap, "arima": arima} | single).get(job, partial(ensemble, job))
    runs = [call(**arrays) for _ in range(1 if job in single else 2)]
    answer, seconds = min(runs, key=lambda run: run[1])
    np.savez(path, answer=answer, seconds=seconds)
