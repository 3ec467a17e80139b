"""What `MAP` minimises, compiled once with its gradient and called from NumPy."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gbfilter.numerics.gradients import gradient_and_extras
from gbfilter.parameters.objective.posterior import LogPosterior
from gbfilter.runtime.compiling import Flattened, executable
from gbfilter.runtime.parallel import in_threads
from gbfilter.runtime.precision import own_settings

# The most positions in one call of the compiled code.
_BATCH = 64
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

    def __init__(
        self, terms: LogPosterior, size: int, seed: Any, use_prior: bool, jacobian: bool = False
    ) -> None:
        """With the `jacobian`, it is the density of the position, and not of the parameters."""
        self._jacobian = jacobian
        self._size, self._known = size, dict[bytes, Evaluation]()
        self._is_heavy = terms.work >= _WORTH_THREADS
        fixed, request = Flattened.of((terms, seed), terms.cpu_options), np.zeros(3, int)
        self._compiled = executable(
            _at_each, fixed, np.zeros((_BATCH, size)), request, use_prior=use_prior
        )
        self._fixed = jax.device_put(fixed)

    def __call__(self, position: np.ndarray) -> Evaluation:
        return self.each([position])[0]

    def each(self, positions: Iterable[np.ndarray]) -> list[Evaluation]:
        """The loss with its gradient at each position."""
        keyed = [(x.tobytes(), x) for x in positions]
        if new := {key: x for key, x in keyed if key not in self._known}:
            for key, row in zip(new, self._rows([*new.values()], True), strict=True):
                self._known[key] = Evaluation(float(row[0]), row[2:], float(row[1]))
        return [self._known[key] for key, _ in keyed]

    def forget_all_but(self, position: np.ndarray) -> None:
        """Free the search's evaluations, since an estimate keeps its loss for later summaries."""
        found = self(position)
        self._known = {position.tobytes(): found._replace(gradient=found.gradient.copy())}

    def values(self, positions: Iterable[np.ndarray]) -> np.ndarray:
        """The loss at each position."""
        return self._rows([*positions], gradient=False)[:, 0]

    def _rows(self, positions: list[np.ndarray], gradient: bool) -> np.ndarray:
        size = 1 if self._is_heavy else _BATCH
        batches = [positions[start : start + size] for start in range(0, len(positions), size)]
        mapped = in_threads if self._is_heavy and len(batches) > 1 else map
        return np.concatenate([*mapped(partial(self._batch, gradient=gradient), batches)])

    def _batch(self, positions: list[np.ndarray], gradient: bool) -> np.ndarray:
        count, padded = len(positions), np.zeros((_BATCH, self._size))
        padded[:count] = positions
        with own_settings():
            found = self._compiled(self._fixed, padded, np.array([count, gradient, self._jacobian]))
        rows = np.array(found)[:count]
        if not (finite := np.isfinite(rows)).all():
            rows[~finite.all(axis=1)] = np.r_[np.inf, -np.inf, np.zeros(self._size)]
        return rows

    def hessian(self, position: np.ndarray) -> np.ndarray:
        """By central differences of the gradient, over steps that are short beside the errors."""
        steps = _first_steps(position)
        for _ in range(_REFINEMENTS):
            hessian = self._differences(position, steps)
            lengths = steps * np.sqrt(np.abs(np.diag(hessian)))  # in standard errors
            if lengths.max() < _LONGEST_STEP:
                break
            steps = np.where(lengths < _LONGEST_STEP, steps, steps / 100)
        return hessian

    def is_finite_around(self, position: np.ndarray) -> bool:
        """Whether it can be computed a short step away in each entry, as `hessian` needs."""
        return all(found.value < np.inf for found in self._around(position, _first_steps(position)))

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

    def _around(self, position: np.ndarray, steps: np.ndarray) -> list[Evaluation]:
        return self.each(position + np.vstack([np.diag(steps), -np.diag(steps)]))

    def _differences(self, position: np.ndarray, steps: np.ndarray) -> np.ndarray:
        ends = self._around(position, steps)
        above, below = np.split(np.array([found.gradient for found in ends]), 2)
        hessian = (above - below) / (2 * steps[:, None])
        return (hessian + hessian.T) / 2


def _first_steps(position: np.ndarray) -> np.ndarray:
    return 1e-5 * (1 + np.abs(position))


def typical_lengths(position: np.ndarray, hessian: np.ndarray, errors: float) -> np.ndarray:
    """For each entry, so many standard `errors` given the others, but at most 1 plus its size."""
    return 1 / np.maximum(np.sqrt(np.abs(np.diag(hessian))) / errors, 1 / (1 + np.abs(position)))


@partial(jax.jit, static_argnames="use_prior")
def _at_each(fixed: Flattened, positions: Array, request: Array, use_prior: bool) -> Array:
    """A row of the loss, the log likelihood and the gradient for each of the first positions.

    The `request` holds their number, and whether the gradient and the Jacobian are needed. Each
    argument and each result has a cost, so they are few.
    """
    terms, seed = fixed.tree.unflatten(fixed.leaves)

    def loss(position: Array) -> tuple[Array, Array]:
        prior, jacobian, likelihood = terms.raw(position, seed)
        value = -likelihood - (prior if use_prior else 0.0) - jnp.where(request[2], jacobian, 0.0)
        return value, jnp.stack([value, likelihood])

    def fill(index: Array, rows: Array) -> Array:
        position = lax.dynamic_index_in_dim(positions, index, keepdims=False)
        if terms.by_matrices:
            _, pull_back, values = jax.vjp(loss, position, has_aux=True)
            gradient = lax.cond(request[1] > 0, lambda: pull_back(1.0)[0], lambda: 0 * position)
        elif terms.work >= _WORTH_THREADS:  # and so worth compiling once more, without a gradient
            with_gradient = partial(gradient_and_extras, loss)
            gradient, values = lax.cond(
                request[1] > 0, with_gradient, lambda x: (0 * x, loss(x)[1]), position
            )
        else:
            gradient, values = gradient_and_extras(loss, position)
        return lax.dynamic_update_index_in_dim(rows, jnp.concatenate([values, gradient]), index, 0)

    return lax.fori_loop(0, request[0], fill, jnp.zeros((len(positions), positions.shape[1] + 2)))
