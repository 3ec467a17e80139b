"""A density raised to a power by `handlers.scale`, as a distribution and a factor."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from gbfilter.program.families import classify
from gbfilter.program.sites import Kind, Site


def sharpened(base: Any, power: Any) -> Any:
    """A `Normal` takes the power into its scale, and so stays Gaussian. Any other is unchanged."""
    return (
        dist.Normal(base.loc, base.scale / jnp.sqrt(power)) if type(base) is dist.Normal else base
    )


def completing_factor(site: Site, base: Any, power: Any) -> Site:
    """What a `sharpened` site lacks of `base` to the power: for a `Normal`, a constant."""
    value = site.value if site.data is None else site.data
    gaps = jnp.isnan(value)
    if type(base) is dist.Normal:
        width = jnp.log(base.scale * math.sqrt(2 * math.pi))
        log_factor = (1 - power) * width - jnp.log(power) / 2
    else:
        filled = jnp.where(gaps, base.support.feasible_like(value), value)
        log_factor = (power - 1) * base.log_prob(filled.astype(site.value.dtype))
    if site.kind is Kind.OBSERVED:
        gaps = jnp.any(gaps, tuple(range(-base.event_dim, 0)))
    else:
        gaps = jnp.zeros(value.shape[: value.ndim - base.event_dim], bool)
    unit = dist.Unit(jnp.where(gaps, 0.0, log_factor))
    family, params = classify(unit, unit.shape(), observed=True)
    factor = replace(site, name=f"{site.name}'s scale", kind=Kind.OBSERVED, family=family)
    return replace(factor, params=tuple(params), data=jnp.zeros(unit.shape()))
