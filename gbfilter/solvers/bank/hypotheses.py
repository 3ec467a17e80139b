"""A bank's state, and the children that it has at a step."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import Forecast
from gbfilter.solvers.gaussian.diffuse import DiffuseState

IMPOSSIBLE = -1e30
"""The log weight of what cannot happen. Unlike −inf, it leaves gradients finite."""


class Hypotheses(NamedTuple):
    """Each hypothesis has a Gaussian over the carried entries."""

    mean: Float[Array, "hypotheses d"]
    root: Float[Array, "hypotheses d d"]
    log_weights: Float[Array, " hypotheses"]
    memory: Float[Array, "hypotheses m"]
    """What each has counted of its own past."""
    flat: Float[Array, "d k"] | None = None
    basis: Float[Array, "k k"] | None = None
    """Under a diffuse start, the flat directions of a `DiffuseState`, which all of them share."""

    @property
    def parts(self) -> Gaussian:
        """Their Gaussians."""
        return Gaussian(self.mean, self.root)

    def component_state(self, part: Gaussian) -> Any:
        """One of their Gaussians, as the state of a Gaussian solver."""
        if self.flat is None or self.basis is None:
            return part
        return DiffuseState(*part, self.flat, self.basis)


class Children(NamedTuple):
    """Each hypothesis after each thing that may happen, on one axis."""

    parent: Int[Array, " children"]
    regime: Any
    anomaly: Any
    log_weights: Float[Array, " children"]
    """Before the observation."""
    memory: Float[Array, "children m"]
    forecast: Forecast


def take(tree: Any, indices: Any) -> Any:
    """Some rows of each array."""
    return jax.tree.map(lambda x: x[indices], tree)


def on_one_axis(tree: Any) -> Any:
    """Each array with its first two axes joined."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)
