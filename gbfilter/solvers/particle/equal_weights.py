"""Scale the perturbations so that all weights are equal (Satoh, 2025, §2.1.6 and §4.3)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gbfilter.numerics.lambert import log_branches

Scales = Float[Array, " particles"]
Cloud = Float[Array, "particles n"]

_CANDIDATES = 11


def branches(norms: Scales, penalties: Scales, size: int) -> tuple[Scales, Scales]:
    """`√α` on the narrow and the wide branch of eq. 2.55, for perturbations with these `ξᵀξ`."""
    ratio, offsets = norms / size, jnp.max(penalties) - penalties
    excess = jnp.maximum(ratio - 1 - jnp.log(ratio), 0) + offsets / size
    narrow, wide = (jnp.exp((root - jnp.log(ratio)) / 2) for root in log_branches(excess))
    return narrow, wide


def reverse_kl(cloud: Cloud, target: Cloud) -> Array:
    """Eq. 4.14, between Gaussians fitted to each entry.

    The thesis fits histograms. With one bin for each particle most are empty, and the minimum then
    depends on the constant that fills them: at its 1e-6, the variance comes out 30% too small.
    """
    own, wanted = jnp.var(cloud, axis=0), jnp.var(target, axis=0)
    spread = (own > 0) & (wanted > 0)
    ratio, shift = own / wanted, jnp.mean(cloud - target, axis=0) ** 2 / wanted
    return jnp.sum(jnp.where(spread, ratio - 1 - jnp.log(ratio) + shift, 0.0)) / 2


def nearest_to_optimal(
    scales: Callable[[Array], Scales], modes: Cloud, perturbations: Cloud
) -> Scales:
    """`scales(setting)` for the setting in `[0, 1]` whose cloud is nearest that with `α = 1`.

    The objective may be a step function of that one number, so we search a grid and then a finer
    one, where the thesis takes 1,000 Adam steps on finite differences.
    """

    def distance(setting: Array) -> Array:
        return reverse_kl(modes + scales(setting)[:, None] * perturbations, modes + perturbations)

    def refine(best: Array, reach: Array) -> tuple[Array, None]:
        settings = jnp.clip(best + reach * jnp.linspace(-1, 1, _CANDIDATES), 0, 1)
        return settings[jnp.argmin(lax.map(distance, settings))], None

    return scales(lax.scan(refine, jnp.asarray(0.5, float), jnp.array([0.5, 0.08]))[0])
