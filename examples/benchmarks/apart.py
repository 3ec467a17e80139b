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


if __name__ == "__main__":
    job, path = sys.argv[1:]
    arrays = dict(np.load(path))
    np.random.seed(0)  # noqa: NPY002, for the global generator of particles
    call = {"bootstrap": bootstrap, "arima": arima}.get(job, partial(ensemble, job))
    runs = [call(**arrays) for _ in range(2)]
    answer, seconds = min(runs, key=lambda run: run[1])
    np.savez(path, answer=answer, seconds=seconds)
