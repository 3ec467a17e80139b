"""Fit an epidemic to the influenza outbreak in an English boarding school in 1978.

The counts are of the boys in bed on each day, out of 763 (British Medical Journal, 4 March 1978).
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import gbfilter as gb

IN_BED, BOYS, SUBSTEPS = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4], 763, 5


def outbreak(y):
    infection = numpyro.sample("infection", dist.Uniform(1.0, 4.0))
    recovery = numpyro.sample("recovery", dist.Uniform(0.2, 1.0))
    numpyro.deterministic("reproduction_number", infection / recovery)

    def leaving(name, count, rate):
        return numpyro.sample(name, dist.Binomial(count, -jnp.expm1(-rate / SUBSTEPS)))

    def day(people, y_t):
        susceptible, infected = people
        for i in range(SUBSTEPS):
            new = leaving(f"infected_{i}", susceptible, infection * infected / BOYS)
            susceptible, infected = (
                susceptible - new,
                infected + new - leaving(f"recovered_{i}", infected, recovery),
            )
        numpyro.sample("y", dist.NegativeBinomial2(0.95 * infected + 1e-6, 10.0), obs=y_t)
        return (susceptible, infected), None

    scan(day, (BOYS - 1, 1), y)


if __name__ == "__main__":
    key = jax.random.key(0)
    estimate = gb.MAP(outbreak, use_prior=False).run(key, IN_BED)
    print(estimate.summary().round(2))
    print(f"log likelihood {estimate.log_likelihood:.2f} ± {estimate.log_likelihood_std:.2f}")
    ahead = gb.Filter(outbreak, params=estimate).forecast(key, 4, IN_BED[:10])
    print("90% intervals for the last four days:", ahead.quantile("y", [0.05, 0.95]).T.tolist())
    print("what happened:", IN_BED[10:])
