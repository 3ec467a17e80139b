"""Spread resampled particles apart, each site on a scale without bounds (Liu and West, 2001)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints

from gbfilter.graph.angles import TURN
from gbfilter.numerics.circle import nearest_turn, unwrapped
from gbfilter.program.densities.families import OtherFamily, is_real
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.particle.resampling import jittered


def jittered_within_support(key: Array, stage: Stage, states: Array, amount: float) -> Array:
    """The carried entries of equally weighted particles, after `jittered`.

    Discrete entries stay as they are. A bound may depend on other static sites in the state.
    """
    layout, count = stage.layout, len(states)
    spans, plain = layout.spans(layout.carried), layout.continuous(layout.carried)
    sites = _bounded_sites(stage, states[0])
    free = [_unconstrained(stage, site, states) for site in sites]
    for site in sites:
        plain[spans[site.value]] = False
    parts = [states[:, plain], *(values.reshape(count, -1) for values, _ in free)]
    moved, start = jittered(key, jnp.hstack(parts), amount), int(plain.sum())

    states = states.at[:, plain].set(moved[:, :start])
    for site, (before, known) in zip(sites, free, strict=True):  # a bound's own site moves first
        after = moved[:, start : start + before[0].size].reshape(before.shape)
        start += before[0].size
        if site.distribution.is_circular:
            values = nearest_turn(after, jnp.zeros(()), jnp.asarray(TURN))
        else:
            values = jax.vmap(partial(_constrained, stage, site))(states, after)
            values = jnp.where(known, values, after) if after.shape == values.shape else values
        states = states.at[:, spans[site.value]].set(values.reshape(count, -1))
    return states


def _bounded_sites(stage: Stage, state: Array) -> list[Site]:
    """The carried sites that are continuous and have a constrained support, in program order."""
    layout = stage.layout
    supports = [
        (site, _support(stage, site, state))
        for site in layout.structure.recording.sites
        if site.kind is Kind.LATENT and site.value in layout.carried
        if isinstance(site.family, OtherFamily) and not site.family.discrete
    ]
    return [site for site, own in supports if not (is_real(own) or constraints.is_dependent(own))]


def _unconstrained(stage: Stage, site: Site, states: Array) -> tuple[Array, Array]:
    """A site's unconstrained values, and whether its bounds are known. If not, its plain ones."""
    layout = stage.layout
    values = jax.vmap(partial(layout.unpack, layout.carried))(states)[site.value]
    if site.distribution.is_circular:
        return unwrapped(values, jnp.asarray(TURN)), jnp.asarray(True)
    free = jax.vmap(lambda state, x: biject_to(_support(stage, site, state)).inv(x))(states, values)
    finite = jnp.isfinite(free)  # a draw may have been rounded on to a bound
    low = jnp.min(free, axis=0, where=finite, initial=jnp.inf)
    high = jnp.max(free, axis=0, where=finite, initial=-jnp.inf)
    known = jnp.all(low <= high) & ~jnp.any(jnp.isnan(free))
    free = jnp.clip(free, low, high)
    return (jnp.where(known, free, values) if free.shape == values.shape else free), known


def _constrained(stage: Stage, site: Site, state: Array, free: Array) -> Array:
    return biject_to(_support(stage, site, state))(free)


def _support(stage: Stage, site: Site, state: Array) -> Any:
    """A bound is NaN if it depends on a draw that the particle no longer holds."""
    layout, structure = stage.layout, stage.layout.structure
    held = layout.unpack(layout.carried, state)
    if site.place is Place.STEP:
        held = {other.value: held[other.value] for other in structure.coefficients}
    params = stage.evaluate_known(site.params, held)
    for index, var in enumerate(site.params):
        if not structure.dependence[var].sources <= held.keys():
            params[index] = params[index] * jnp.nan
    assert isinstance(site.family, OtherFamily)
    return site.family.rebuilt(params).support
