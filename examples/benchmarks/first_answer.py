"""Short series, where reading the program and compiling it are most of the wait.

Run with the name of a function, this times one call of it in a fresh process, after the imports.
"""

import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import statsmodels.api as sm
from gbfilter.models import local_level, sarimax
from scipy.optimize import minimize
from timing import KEY, Timed, apart, once, report, timed

import gbfilter as gb

NILE = sm.datasets.nile.load().data["volume"].to_numpy()
CO2 = sm.datasets.co2.load().data["co2"].resample("MS").mean()["1982":].to_numpy()
NOISE = np.random.default_rng(0).normal(size=1000)
START_SCALE = 1000.0
AIRLINE = partial(sarimax, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))


def our_run():
    return gb.Filter(local_level).run(KEY, NOISE).log_likelihood


def dynamax_run():
    def log_likelihood(y):
        one, dynamax = jnp.eye(1), sys.modules["dynamax.linear_gaussian_ssm.inference"]
        params = dynamax.make_lgssm_params(jnp.zeros(1), 100.09 * one, one, 0.09 * one, one, one)
        return dynamax.lgssm_filter(params, y)

    return jax.jit(log_likelihood)(NOISE[:, None]).marginal_loglik


def our_nile():
    scales = {"drift": dist.HalfNormal(100.0), "noise": dist.HalfNormal(200.0)}
    model = partial(local_level, start_scale=START_SCALE, **scales)
    return gb.MAP(model, use_prior=False).run(KEY, NILE).log_likelihood


def handwritten_nile():
    @jax.jit
    @jax.value_and_grad
    def loss(log_scales):
        drift, noise = jnp.exp(2 * log_scales)

        def step(belief, y):
            mean, variance = belief[0], belief[1] + drift
            total, miss = variance + noise, y - mean
            score = (jnp.log(2 * jnp.pi * total) + miss**2 / total) / 2
            return (mean + variance / total * miss, variance * noise / total), score

        return jax.lax.scan(step, (0.0, START_SCALE**2), NILE)[1].sum()

    return -minimize(loss, np.log([30.0, 100.0]), jac=True, method="L-BFGS-B").fun


def statsmodels_nile():
    return sm.tsa.UnobservedComponents(NILE, "llevel").fit(disp=False).llf


def our_airline(y=CO2[:144]):
    return gb.MAP(AIRLINE, use_prior=False).run(KEY, y)["seasonal_ma"][0]


def statsmodels_airline(y=CO2[:144]):
    peer = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    return peer.fit(disp=False).params[1]


def fresh(call, repeats=5, **variables):
    """The best of several first calls, each in a process of its own."""
    command = [sys.executable, __file__, call.__name__]
    outputs = (subprocess.check_output(command, env=os.environ | variables) for _ in range(repeats))
    return min((Timed(*map(float, x.split())) for x in outputs), key=lambda run: run.seconds)


def first_run():
    report("first run, local level", fresh(our_run), {"dynamax": fresh(dynamax_run)})


def first_fit():
    report("first MAP, Nile", fresh(our_nile), {"JAX by hand": fresh(handwritten_nile)})


def later_fit():
    peer = timed(statsmodels_nile)._replace(answer=None)  # its start is diffuse
    report("later MAP, Nile", timed(our_nile), {"statsmodels": peer})


def cached_fit():
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        warm = fresh(our_airline, 4, **cache)
    peer = {"statsmodels": fresh(statsmodels_airline, 3)}
    report("first MAP, airline model", fresh(our_airline), peer, atol=0.02)
    report("first MAP, airline model, from JAX's cache", warm, peer, atol=0.02)


def later_airline():
    def on_new_lengths(fit):
        """The median time over series of 130 to 160 points, each of which is fitted once."""
        fit(CO2[:129])
        runs = [once(partial(fit, CO2[n - 100 : 2 * n - 100])) for n in range(130, 161)]
        return sorted(runs, key=lambda run: run.seconds)[15]._replace(answer=runs[0].answer)

    ours = on_new_lengths(our_airline)
    for name, peer in {
        "statsmodels": on_new_lengths(statsmodels_airline),
        # Its search can stop far from the other two's estimate, so only its time is compared.
        "statsforecast": apart("arima", y=CO2)._replace(answer=None),
    }.items():
        report("later MAP, airline model, a new length", ours, {name: peer}, atol=0.1)


def new_params():
    model, row = partial(local_level, noise=dist.HalfNormal(1.0)), NOISE[:1]
    flt, values = gb.Filter(model, params={"noise": 1.0}), itertools.count(1.0, 1e-4)
    state = flt.resume(flt.run(KEY, NOISE).state, row).state

    def with_new_params():
        gb.Filter(model, params={"noise": next(values)}).resume(state, row)

    same = timed(lambda: flt.resume(state, row).log_likelihood)._replace(answer=None)
    report("resume with new params", timed(with_new_params), {"the same params": same})


def fit_and_use(y):
    flt = gb.Filter(AIRLINE, params=gb.MAP(AIRLINE).run(KEY, y))
    return flt.forecast(KEY, 12, y), flt.smooth(KEY, y), flt.backtest(KEY, 12, y)


def lengths():
    fit_and_use(CO2[:69])
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for length in range(70, 100):
        fit_and_use(CO2[:length])
    count = sum(name.endswith("backend_compile_duration") for name in events)
    print(f"\nCompilations to fit, forecast, smooth and backtest the lengths 70 to 99: {count}")


def memory():
    model = partial(local_level, drift=dist.HalfNormal(1.0), noise=dist.HalfNormal(1.0))
    y, peaks = NOISE.cumsum().repeat(2)[:1024] + np.resize(NOISE[::-1], 1024), []
    for length in np.random.default_rng(0).permutation(np.arange(24, 1024)):
        gb.MAP(model).run(KEY, y[:length])
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
    print(
        "\nPeak MB after 100, 500 and 1,000 fits of new lengths:", peaks[99], peaks[499], peaks[-1]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "dynamax_run":
        import dynamax.linear_gaussian_ssm.inference  # noqa: F401
    began = time.perf_counter()
    print(float(globals()[sys.argv[1]]()), time.perf_counter() - began)
