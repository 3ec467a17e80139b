"""A weighted set of Gaussians: as a solver's state, as a belief, and as the children of a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gbfilter.numerics.circle import unwrapped
from gbfilter.program.sites import Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info
from gbfilter.solvers.beliefs import Gaussian, Moments, Particles
from gbfilter.solvers.gaussian.diffuse import DiffuseState

IMPOSSIBLE = -1e30
"""The log weight of what cannot happen. Unlike −inf, it leaves gradients finite."""

# A site that is nonlinear in the state takes a quadrature for each part, so only for this many.
_MOST_QUADRATURES = 16


class Hypotheses(NamedTuple):
    """The solver's state. Each hypothesis has a Gaussian over the carried entries."""

    mean: Float[Array, "hypotheses d"]
    root: Float[Array, "hypotheses d d"]
    log_weights: Float[Array, " hypotheses"]
    memory: Float[Array, "hypotheses m"]
    """What each has counted of its own past."""
    flat: Float[Array, "d k"] | None = None
    basis: Float[Array, "k k"] | None = None
    """Under a diffuse start, the flat directions of a `DiffuseState`, which all of them share."""

    def component_state(self, mean: Array, root: Array) -> Gaussian | DiffuseState:
        """One hypothesis, as the state of a Gaussian solver."""
        if self.flat is None or self.basis is None:
            return Gaussian(mean, root)
        return DiffuseState(mean, root, self.flat, self.basis)


class GaussianMixture(NamedTuple):
    """A belief that is a weighted sum of Gaussians. The weights add up to 1."""

    parts: Gaussian
    weights: Float[Array, " parts"]

    @property
    def mean(self) -> Float[Array, " n"]:
        """The mean of the whole state."""
        return self.weights @ self.parts.mean

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """By the law of total variance."""
        parts, weights = self
        layout = stage.layout
        if layout.on_state[site.value].nonlinear and _is_few(len(weights)):
            weights, likeliest = lax.top_k(weights, _MOST_QUADRATURES)
            parts, weights = take(parts, likeliest), weights / jnp.sum(weights)
        elif layout.on_state[site.value].nonlinear and len(weights) > _MOST_QUADRATURES:
            points = parts.mean + _offsets(jax.random.key(0), parts.root)
            return Particles(points, weights).moments(stage, site, covariance)
        each = jax.vmap(lambda part: part.moments(stage, site, covariance))(parts)
        return mixed(each, weights, stage.periods(site))

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Independent draws."""
        choice_key, noise_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, len(self.weights), (count,), p=self.weights)
        return self.parts.mean[chosen] + _offsets(noise_key, self.parts.root[chosen])


def _is_few(count: int) -> bool:
    return _MOST_QUADRATURES < count < 1000


def _offsets(key: Array, roots: Array) -> Array:
    return jnp.einsum("pik,pk->pi", roots, jax.random.normal(key, roots.shape[::2]))


def mixed(each: Moments, weights: Array, periods: Array | None) -> Moments:
    """The moments of a mixture, from those of its parts."""
    means = Particles(unwrapped(each.mean, periods, weights), weights)
    mean, between, matrix = means.summarize(means.states, each.covariance is not None)
    if matrix is not None and each.covariance is not None:
        matrix += jnp.tensordot(weights, each.covariance, 1)
    within = jnp.where(weights[:, None] > 0, each.variance, 0.0)  # it may be infinite
    return Moments(mean, between + weights @ within, matrix)


def take(tree: Any, indices: Any) -> Any:
    """Some rows of each array."""
    return jax.tree.map(lambda x: x[indices], tree)


class Children(NamedTuple):
    """Each hypothesis after each event. The arrays' first two axes are for those."""

    events: Any
    log_priors: Float[Array, "hypotheses events"]
    memory: Float[Array, "hypotheses events m"]
    states: Any
    infos: Info
    """What the Gaussian solver returned for each."""


Advance = Callable[[Any, bool], tuple[Any, Info]]
"""Takes the Gaussian solver's step from each hypothesis under each of some events.

The events have one leading axis if the last argument says that all hypotheses share them, and
otherwise two.
"""


class Branching(ABC):
    """The events that may happen at one `stage`, and their probabilities."""

    stage: Stage

    @property
    def num_leading(self) -> int:
        """The number of entries that a hypothesis carries ahead of the program's own state."""
        return 0

    @abstractmethod
    def first(self, count: int) -> tuple[Callable[[Array], Stage], Array, Array]:
        """For `count` hypotheses at the origin: each one's stage, log weight and memory."""

    @abstractmethod
    def given(self, event: Any) -> Stage:
        """The step when this event happens, in which all noise is Gaussian."""

    @abstractmethod
    def children(self, key: Array, state: Hypotheses, advance: Advance) -> Children:
        """Branch every hypothesis."""

    def forecast_weights(self, children: Children) -> Float[Array, "hypotheses some"]:
        """Each hypothesis' probabilities of the first few events, which make its forecast."""
        return jnp.exp(children.log_priors)

    def learned(self, memory: Array) -> Diagnostics:
        """Diagnostics of what the hypotheses have learned so far, from their mean memory."""
        return {}

    def findings(self, events: Any, memory: Array, means: Array, weights: Array) -> Diagnostics:
        """Diagnostics, from some children's events, memories, mean states and probabilities."""
        return {"weight": jnp.ones(())}
