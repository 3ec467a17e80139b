"""An observation's log density, or a divergence's score, as a function of the signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial.hermite_e import hermegauss

from gbfilter.divergences import KL, Beta, Divergence
from gbfilter.divergences.base import Candidates, ConjugateDivergence, adjusted_loss
from gbfilter.graph.flat import Var
from gbfilter.numerics.diffuse import is_undetermined
from gbfilter.numerics.innovation import Adjustment
from gbfilter.numerics.roots import compress
from gbfilter.program.analysis.signals import signal_of
from gbfilter.program.analysis.state_vector import pack
from gbfilter.program.densities.laws import GaussianLaw, Law
from gbfilter.program.sites import Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Gaussian, Particles, flat_of, proper

# Where ∫ p^(1+β) is summed, in standard deviations from the mean.
_GRID = np.linspace(-7, 12, 64)
_HERMITE_POINTS = 21


@dataclass(frozen=True, eq=False)
class OfSignal(Stage):
    """A stage whose methods on observations take the signal where they would take the state."""

    adjustment: Adjustment | None = None
    """The weight that a divergence such as `DSM` has given to the observation."""

    @classmethod
    def of(cls, stage: Stage, adjustment: Adjustment | None = None) -> "OfSignal":
        """The same step."""
        return cls(stage.layout, stage.known, adjustment=adjustment)

    @property
    def signal_size(self) -> int:
        """The length of the signal."""
        return self.layout.size(signal_of(self.layout))

    def signal(self, state: Array) -> Float[Array, " q"]:
        """The signal of a state, which is an affine function of it."""
        return pack(super()._at(state, signal_of(self.layout)))

    def quadrature(self, belief: Any) -> Particles:
        """Weighted signals that stand for a Gaussian belief about the state."""
        mean, tangent = jax.linearize(self.signal, proper(belief).mean)
        root = compress(jax.vmap(tangent, 1, 1)(proper(belief).root), len(mean)).loadings
        if len(mean) > 1:
            return Gaussian(mean, root).quadrature()
        nodes, weights = hermegauss(_HERMITE_POINTS)
        return Particles(mean + root * nodes[:, None], jnp.asarray(weights / weights.sum()))

    def is_undetermined(self, belief: Any) -> Array:
        """Whether the signal has a flat direction under a belief."""
        if flat_of(belief) is None:
            return jnp.zeros((), bool)
        return jnp.any(is_undetermined(belief.loadings(self.signal)))

    def adjustment_for(self, divergence: Divergence, predicted: Any) -> Adjustment | None:
        """The observation's weight against its forecast, if the divergence works by one."""
        if isinstance(divergence, KL | Beta):
            return None
        assert isinstance(divergence, ConjugateDivergence)
        signals, weights = self.quadrature(predicted)
        assert weights is not None
        weight, shift, noise = divergence.adjust_for(Candidates(self, signals, weights))
        unknown = self.is_undetermined(predicted)
        return Adjustment(jnp.where(unknown, 1.0, weight), jnp.where(unknown, 0.0, shift), noise)

    def score(self, divergence: Divergence, signal: Array) -> Float[Array, ""]:
        """What stands for the log density under a divergence."""
        log_prob = self.log_prob(signal)
        if isinstance(divergence, KL):
            return divergence.learning_rate * log_prob
        if not isinstance(divergence, Beta):
            assert self.adjustment is not None
            return -adjusted_loss(self, self.adjustment, signal)
        # The density-power score, with its normalisation left free so that parameters can move it.
        beta, laws = divergence.beta, self.observation_laws(signal)
        log_integral = sum(self._log_integral(site, law, beta) for site, law in laws)
        return (jnp.expm1(beta * log_prob - log_integral) + log_integral / (1 + beta)) / beta

    def weight(self, divergence: Divergence, signal: Array) -> Array:
        """How much the observation counts at this signal, beside Bayes' rule."""
        if isinstance(divergence, KL):
            return jnp.asarray(divergence.learning_rate, float)
        if not isinstance(divergence, Beta):
            assert self.adjustment is not None
            return self.adjustment.weight
        beta, laws = divergence.beta, self.observation_laws(signal)
        log_integral = sum(self._log_integral(site, law, beta) for site, law in laws)
        return jnp.exp(beta * self.log_prob(signal) - log_integral)

    def _log_integral(self, site: Site, law: Law, beta: float) -> Array:
        """`log ∫ p^(1+β)` over the observed entries: in closed form, or by a sum for each entry."""
        seen = ~jnp.isnan(self.data_of(site))
        if isinstance(law, GaussianLaw):
            return beta * law.log_prob(law.loc, seen) - jnp.sum(seen) / 2 * jnp.log1p(beta)
        mean, variance = lax.stop_gradient(law.moments(jax.random.key(0)))
        std, grid = jnp.sqrt(variance), _GRID.reshape(-1, *[1] * seen.ndim)
        points = mean + std * grid
        if site.distribution.discrete:
            stride = jnp.ceil(std * (_GRID[1] - _GRID[0]))
            first = jnp.round(jnp.maximum(mean + _GRID[0] * std, jnp.minimum(mean - 7 * std, 0)))
            points = first + stride * np.arange(len(_GRID)).reshape(grid.shape)
        log_probs = jax.vmap(lambda x: law.pointwise_log_prob(x, jnp.ones_like(seen)))
        possible = jnp.isfinite(lax.stop_gradient(log_probs(points)))
        fallback = jnp.take_along_axis(points, jnp.argmax(possible, axis=0)[None], axis=0)
        terms = log_probs(jnp.where(possible, points, fallback))
        top, total = (jax.nn.logsumexp(x * terms, axis=0, where=possible) for x in (1 + beta, 1))
        return jnp.sum(jnp.where(seen, top - total, 0.0))

    def _at(self, state: Array, targets: Sequence[Var]) -> list[Any]:
        given = self._blank | self.known | self.layout.unpack(signal_of(self.layout), state)
        return self.layout.structure.graph.evaluate(given, targets)
