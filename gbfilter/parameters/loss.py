"""What `MAP` minimises, compiled once with its gradient and called from NumPy."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.numerics.gradients import gradient_and_extras
from gbfilter.parameters.posterior import LogPosterior
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.parallel import in_threads
from gbfilter.runtime.precision import own_settings

# With less work in one filter, threads would mostly wait for Python's lock.
_WORTH_THREADS = 20_000
# The longest step for a difference, in standard errors, and the most tries at finding it.
_LONGEST_STEP, _REFINEMENTS = 0.03, 5
_WIDENINGS = 3


class Evaluation(NamedTuple):
    """The loss at one position. Where it cannot be computed it is infinite, with no slope."""

    value: float
    gradient: np.ndarray
    log_likelihood: float


class Loss:
    """The negative log posterior density, or log likelihood, in the parameters' own units."""

    def __init__(self, terms: LogPosterior, size: int, seed: Any, use_prior: bool) -> None:
        self._fixed = jax.device_put((terms, seed, np.bool_(use_prior)))
        self._is_heavy, self._known = terms.work >= _WORTH_THREADS, dict[bytes, Evaluation]()
        self._compiled = executable(_value_and_gradient, *self._fixed, np.zeros(size))

    def __call__(self, position: np.ndarray) -> Evaluation:
        if (key := position.tobytes()) not in self._known:
            with own_settings():
                found = np.array(self._compiled(*self._fixed, position))
            if not np.isfinite(found).all():
                found = np.r_[np.inf, -np.inf, np.zeros_like(position)]
            self._known[key] = Evaluation(float(found[0]), found[2:], float(found[1]))
        return self._known[key]

    def values(self, positions: Iterable[np.ndarray]) -> np.ndarray:
        """The loss at each position."""
        return np.array([found.value for found in self.each(self, positions)])

    def each(self, fn: Callable[[np.ndarray], Any], positions: Iterable[np.ndarray]) -> list[Any]:
        """Map a function that evaluates this loss, on all cores if that pays."""
        return list((in_threads if self._is_heavy else map)(fn, positions))

    def hessian(self, position: np.ndarray) -> np.ndarray:
        """By central differences of the gradient, over steps that are short beside the errors."""
        steps = 1e-5 * (1 + np.abs(position))
        for _ in range(_REFINEMENTS):
            hessian = self._differences(position, steps)
            lengths = steps * np.sqrt(np.abs(np.diag(hessian)))  # in standard errors
            if lengths.max() < _LONGEST_STEP:
                break
            steps = np.where(lengths < _LONGEST_STEP, steps, steps / 100)
        return hessian

    def hessian_across_kinks(self, position: np.ndarray, narrow: np.ndarray) -> np.ndarray:
        """The `narrow` Hessian; or, if the gradient jumps here, one over longer steps.

        A minimum often lies on such a kink, where short steps find an unbounded curvature.
        """
        wide, steps = narrow, np.zeros_like(position)
        for _ in range(_WIDENINGS):
            wanted = typical_lengths(position, wide, errors=3) / 10
            if np.all(steps > wanted / 2):
                break
            steps = wanted
            wide = self._differences(position, steps)
        return wide if np.any(np.diag(narrow) > 2 * np.abs(np.diag(wide))) else narrow

    def _differences(self, position: np.ndarray, steps: np.ndarray) -> np.ndarray:
        ends = self.each(self, position + np.vstack([np.diag(steps), -np.diag(steps)]))
        above, below = np.split(np.array([found.gradient for found in ends]), 2)
        hessian = (above - below) / (2 * steps[:, None])
        return (hessian + hessian.T) / 2


def typical_lengths(position: np.ndarray, hessian: np.ndarray, errors: float) -> np.ndarray:
    """For each entry, so many standard `errors` given the others, but at most 1 plus its size."""
    return 1 / np.maximum(np.sqrt(np.abs(np.diag(hessian))) / errors, 1 / (1 + np.abs(position)))


@jax.jit
def _value_and_gradient(
    terms: LogPosterior, seed: Array, use_prior: Array, position: Array
) -> Array:
    """The loss, the log likelihood and the gradient as one vector, as each fetch has a cost."""

    def loss(position: Array) -> tuple[Array, Array]:
        prior, _, likelihood = terms(position, seed)
        value = -likelihood - jax.lax.cond(use_prior, lambda: prior, lambda: jnp.zeros_like(prior))
        return value, jnp.stack([value, likelihood])

    gradient, values = gradient_and_extras(loss, position)
    return jnp.concatenate([values, gradient])
