"""Fast draws of counts, and their densities without the cancellation that float32 cannot afford.

The usual formulas subtract terms of size `n log n`. Here each is written through Poisson densities
whose terms, near the peak, are little larger than the result.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlogy

from gbfilter.numerics import count_draws
from gbfilter.program.densities.custom import stock_class

# From this count on, one term of Stirling's series is exact in float32.
_LARGE = 100
_MIN_PROBABILITY = 1e-18


def sample(distribution: Any, key: Array) -> Array:
    """A draw from `distribution`. An invalid parameter gives −1, which is no count."""
    base, shape = _unexpanded(distribution), distribution.shape()
    kind = stock_class(base) if count_draws.available() else None
    if kind is dist.Poisson:
        count = count_draws.poisson(key, base.rate, shape)
    elif kind in (dist.BinomialProbs, dist.BinomialLogits):
        count = count_draws.binomial(key, base.total_count, base.probs, shape)
    else:
        return jnp.asarray(distribution.sample(key))
    return jnp.where(jnp.isnan(count), -1, count).astype(int)


def log_density(distribution: Any, value: Array) -> Array:
    """`distribution.log_prob(value)`."""
    usual, base = distribution.log_prob(value), _unexpanded(distribution)
    if jnp.result_type(usual) != jnp.float32:
        return jnp.asarray(usual)
    kind, count = stock_class(base), value.astype(jnp.float32)
    if kind is dist.Poisson:
        return _poisson(count, base.rate)
    if kind in (dist.BinomialProbs, dist.BinomialLogits):
        trials = base.total_count + 0 * count
        if kind is dist.BinomialLogits:
            shares = jax.nn.sigmoid(base.logits), jax.nn.sigmoid(-base.logits)
        else:
            shares = base.probs, 1 - base.probs
        return jnp.where(trials < _LARGE, usual, _binomial(count, trials - count, *shares))
    if kind is not None and issubclass(kind, dist.GammaPoisson):
        size = base.concentration + 0 * count
        stable = _binomial(size, count, base.rate / (1 + base.rate), 1 / (1 + base.rate))
        return jnp.where(count < _LARGE, usual, stable + jnp.log(size / (size + count)))
    return jnp.asarray(usual)


def _unexpanded(distribution: Any) -> Any:
    while stock_class(distribution) is dist.ExpandedDistribution:
        distribution = distribution.base_dist
    return distribution


def _binomial(successes: Array, failures: Array, probability: Array, complement: Array) -> Array:
    trials = jnp.maximum(successes + failures, 1)
    # A rate of 0 would put NaN in the gradient, even where this result is not the one chosen.
    rates = (trials * jnp.maximum(x, _MIN_PROBABILITY) for x in (probability, complement))
    return sum(map(_poisson, (successes, failures), rates)) - _poisson(trials, trials)


def _poisson(count: Array, rate: Array) -> Array:
    large = count >= _LARGE
    small = xlogy(count, rate) - gammaln(count + 1) - rate
    count, rate = (jnp.where(large, x, _LARGE) for x in (count, rate))
    excess = (rate - count) / count
    near = jnp.abs(excess) < 0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(rate / count))
    stirling = jnp.log(2 * math.pi * count) / 2 + 1 / (12 * count)
    return jnp.where(large, count * (log_ratio - excess) - stirling, small)
