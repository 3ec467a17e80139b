"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016), localized like the filter.

Each analysis is regressed on the forecast made from it, and moves as that forecast was moved.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.numerics.roots import safe_sqrt, variances
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Particles
from gbfilter.solvers.ensemble.geometry import POINTS_AT_ONCE, locate

# The ridge on the forecast's correlations is this times (entries / members)². Without it the
# regression overfits and blows up when the two are close; it vanishes as the ensemble grows.
_RIDGE = 0.1


class Link(NamedTuple):
    """A step's members after the analysis and its inflation, and their carried part before both."""

    analysis: Float[Array, "members n"]
    forecast: Float[Array, "members d"]
    inflation: Float[Array, ""]


class Message(NamedTuple):
    """The next step's forecast, and how all the data moved it."""

    forecast: Float[Array, "members d"]
    change: Float[Array, "members d"]
    paths: Int[Array, " paths"] | None
    """The members to report, if not all."""


def start_backward(key: Array, members: Array, num_paths: int | None) -> Message:
    """The message to the last step, which no later data moves."""
    paths = None
    if num_paths is not None:
        paths = jnp.resize(jax.random.permutation(key, len(members)), (num_paths,))
    return Message(members, jnp.zeros_like(members), paths)


def backward(
    message: Message, link: Link, stage: Stage, taper: GaspariCohn | None
) -> tuple[Message, Particles]:
    """Smooth one step."""
    targets, sources = ((x - jnp.mean(x, axis=0)).T for x in (link.analysis, message.forecast))
    scale = safe_sqrt(variances(sources))[:, None]
    scale = jnp.where(scale == 0, 1.0, scale)
    sources, change = sources / scale, message.change.T / scale
    if taper is None:
        increments = _regress(targets, sources, change)
    else:
        increments = _regress_locally(targets, sources, change, stage, taper)
    # Inflation stands for model error, which does not carry information back.
    smoothed = link.analysis + increments.T / link.inflation**2
    change = smoothed[:, : stage.carried_size] - link.forecast
    reported = smoothed if message.paths is None else smoothed[message.paths]
    return Message(link.forecast, change, message.paths), Particles(reported)


def _regress(targets: Array, sources: Array, change: Array) -> Array:
    entries, members = sources.shape
    ridge = _RIDGE * (jnp.maximum(jnp.sum(sources**2), 1) / members) ** 2
    if entries < members:
        gram = sources @ sources.T + ridge * jnp.eye(entries)
        return targets @ sources.T @ jnp.linalg.solve(gram, change)
    gram = sources.T @ sources + ridge * jnp.eye(members)
    return targets @ jnp.linalg.solve(gram, sources.T @ change)


def _regress_locally(
    targets: Array, sources: Array, change: Array, stage: Stage, taper: GaspariCohn
) -> Array:
    geometry = locate(taper, stage.layout)
    carried = geometry.fields[:, geometry.fields[0] < stage.carried_size]

    def regress(domain: Any) -> Array:
        rows, entries, weights = domain
        local = [
            jnp.concatenate(jnp.sqrt(weights)[:, None, None] * x[entries])
            for x in (sources, change)
        ]
        return _regress(rows, *local)

    near, weights = taper.neighbours(geometry.points, geometry.points)
    domains = (targets[geometry.fields], carried[near], weights)
    increments = targets.at[geometry.fields].set(
        lax.map(regress, domains, batch_size=POINTS_AT_ONCE)
    )
    return increments.at[geometry.elsewhere].set(
        _regress(targets[geometry.elsewhere], sources, change)
    )
