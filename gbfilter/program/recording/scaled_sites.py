"""A density raised to a power by `handlers.scale`, as a distribution and a factor."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from gbfilter.errors import ModelError
from gbfilter.program.densities.custom import stock_class
from gbfilter.program.sites import Site


def scale_factor_name(name: str) -> str:
    """The name of the factor that completes a scaled site."""
    return f"{name}'s scale"


def aligned_power(name: str, power: Any, batch: tuple[int, ...], merged_dims: int) -> Array:
    """A site's power, with axes for the `merged_dims` that `to_event` took from the batch."""
    if math.prod(jnp.broadcast_shapes(jnp.shape(power), batch)) != math.prod(batch):
        raise ModelError(
            f"Site {name!r} has batch shape {batch}, and `handlers.scale` around it has shape "
            f"{jnp.shape(power)}, which counts it several times. Give one scale for each entry."
        )
    shape = jnp.shape(power)[max(jnp.ndim(power) - len(batch), 0) :]
    return jnp.reshape(power, shape + (1,) * merged_dims)


def absorb_power(base: Any, power: Any) -> Any:
    """A `Normal` takes the power into its scale, and so stays Gaussian. Any other is unchanged."""
    if _is_normal(base):
        return dist.Normal(base.loc, base.scale / jnp.sqrt(power))
    return base


def missing_log_density(site: Site, base: Any, power: Any) -> Array:
    """`power` times the log density of `base`, minus that of the site from `absorb_power`.

    For a `Normal` this does not depend on the value.
    """
    value = site.value if site.data is None else site.data
    gaps = jnp.zeros(value.shape, bool) if site.data is None else jnp.isnan(value)
    if _is_normal(base):
        width = jnp.log(base.scale * math.sqrt(2 * math.pi))
        log_factor = (1 - power) * width - jnp.log(power) / 2
    else:
        filled = jnp.where(gaps, base.support.feasible_like(value), value)
        log_factor = (power - 1) * base.log_prob(filled.astype(site.value.dtype))
    event = tuple(range(-base.event_dim, 0))
    partly_missing = jnp.any(gaps, event) & ~jnp.all(gaps, event)  # no density to raise to a power
    return jnp.where(jnp.all(gaps, event), 0.0, jnp.where(partly_missing, jnp.nan, log_factor))


def _is_normal(base: Any) -> bool:
    return stock_class(base) is dist.Normal
