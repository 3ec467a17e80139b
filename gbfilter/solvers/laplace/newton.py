"""Newton's method for the mode of a Gaussian prior times a likelihood, with a line search.

The prior is never evaluated, since its covariance may be singular or infinite. Each Newton step
ends where the prior's gradient balances that of the pseudo-observations, and along a line that
gradient is linear (Rasmussen and Williams, 2006, §3.4).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_ITERATIONS, _MOST_CUTS, _CUT = 100, 30, 0.3
# A step counts as a parabola if its slopes are those of one, to this share of the first.
_PARABOLIC = 0.2


class Mode(NamedTuple):
    """Where the search stands."""

    signal: Array
    pull: Array
    """The gradient of the prior's negative log density."""
    log_prior: Array
    """Relative to that at the prior's mean."""
    score: Array
    converged: Array
    iterations: Array

    @property
    def height(self) -> Array:
        """The log posterior density, up to a constant."""
        return self.log_prior + self.score

    @classmethod
    def at_prior_mean(cls, signal: Array, score: Callable[[Array], Array]) -> "Mode":
        """The place to start."""
        zero = jnp.zeros(())
        return cls(signal, 0 * signal, zero, score(signal), zero > 0, jnp.zeros((), jnp.int32))

    def rescored(self, score: Callable[[Array], Array]) -> "Mode":
        """The same place as the start of a search under another score."""
        return self._replace(score=score(self.signal), converged=jnp.zeros((), bool))


NewtonStep = Callable[[Array], tuple[Array, Array, Array]]
"""From a signal: the mode under the pseudo-observations made there, and their gradients at that
signal and at that mode."""


def find_mode(start: Mode, newton_step: NewtonStep, score: Callable[[Array], Array]) -> Mode:
    """Climb until a step would gain next to nothing. Nothing here may be differentiated."""
    eps = jnp.finfo(start.signal.dtype).eps

    def climb(mode: Mode) -> Mode:
        target, slope, pull = newton_step(mode.signal)
        move, change = target - mode.signal, pull - mode.pull

        def at(share: Array) -> Mode:
            signal = mode.signal + share * move
            log_prior = mode.log_prior - share * jnp.sum(move * (mode.pull + share * change / 2))
            return mode._replace(
                signal=signal,
                pull=mode.pull + share * change,
                log_prior=log_prior,
                score=score(signal),
            )

        expected = jnp.sum(move * (slope - mode.pull))
        close = jnp.abs(expected) < eps**0.4 + 8 * eps * jnp.abs(mode.score)
        trusted = close
        if start.signal.dtype == jnp.float32:
            # Rounding in the score of large counts can hide a rise. Its slopes still show that the
            # step is the parabola that Newton's method took it for.
            def rate(share: Array) -> Array:
                return jax.jvp(lambda x: at(x).height, (share,), (jnp.ones_like(share),))[1]

            shares = jnp.array([0.5, 1.0], start.signal.dtype)
            misfit = jax.vmap(rate)(shares) - (1 - shares) * expected
            trusted |= jnp.all(jnp.abs(misfit) < _PARABOLIC * expected)

        def falls(found: tuple[Array, Mode]) -> Array:
            cuts, new = found
            rises = new.height >= mode.height
            return (cuts == 0) | (~rises & ~trusted & (cuts <= _MOST_CUTS))

        cuts, new = lax.while_loop(
            falls, lambda x: (x[0] + 1, at(_CUT ** x[0])), (jnp.zeros(()), mode)
        )
        stuck = (cuts > _MOST_CUTS) | jnp.isnan(expected)
        return new._replace(
            converged=close, iterations=jnp.where(stuck, _MOST_ITERATIONS, mode.iterations + 1)
        )

    return lax.while_loop(lambda x: ~x.converged & (x.iterations < _MOST_ITERATIONS), climb, start)
