"""Metropolis–Hastings with independent proposals from a Student-t that is fitted to the posterior.

It needs no gradient, whose compilation is most of the cost of NUTS on a Laplace likelihood. It
suits only a few parameters with a plain posterior, and says when it does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_MOST_PARAMETERS, _DF = 5, 4.0
_MOST_ROUNDS, _DRAWS_PER_ROUND = 12, 256
# The effective share of a round's draws: the least to refit on, and enough to stop at.
_LEAST_SHARE, _GOOD_SHARE = 0.15, 0.45
# A chain has stuck if one draw outweighs the mean by this factor.
_HEAVIEST = 20.0

LogDensity = Callable[[np.ndarray], np.ndarray]


class _Proposal(NamedTuple):
    centre: np.ndarray
    root: np.ndarray

    def weighed(
        self, log_density: LogDensity, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draws, with their log densities and their log importance weights."""
        size = len(self.centre)
        white = rng.normal(size=(count, size)) * np.sqrt(_DF / rng.chisquare(_DF, (count, 1)))
        scores = log_density(draws := self.centre + white @ self.root.T)
        return draws, scores, scores + (_DF + size) / 2 * np.log1p(np.sum(white**2, axis=1) / _DF)


def independence_chains(
    log_density: LogDensity, start: np.ndarray, seed: int, chains: int, samples: int
) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """The draws and their statistics, by chain; or None if no proposal fits well enough."""
    rng = np.random.default_rng(seed)
    if len(start) > _MOST_PARAMETERS or (proposal := _fitted(log_density, start, rng)) is None:
        return None
    draws, scores, log_weights = proposal.weighed(log_density, rng, chains * samples)
    if not softmax(log_weights).max() * len(draws) < _HEAVIEST:
        return None
    current = rng.choice(len(draws), chains, p=softmax(log_weights))
    kept, chances = np.empty((chains, samples), int), np.empty((chains, samples))
    for step, proposed in enumerate(np.arange(len(draws)).reshape(samples, chains)):
        chances[:, step] = np.exp(np.minimum(log_weights[proposed] - log_weights[current], 0))
        kept[:, step] = current = np.where(rng.random(chains) < chances[:, step], proposed, current)
    statistics = {"lp": scores[kept], "acceptance_rate": chances}
    return draws[kept], statistics | {"diverging": np.zeros(kept.shape, bool)}


def _fitted(
    log_density: LogDensity, start: np.ndarray, rng: np.random.Generator
) -> _Proposal | None:
    """By matching the weighted moments of its own draws. Uneven weights are flattened first."""
    proposal = _Proposal(start, np.eye(len(start)))
    for _ in range(_MOST_ROUNDS):
        draws, _, log_weights = proposal.weighed(log_density, rng, _DRAWS_PER_ROUND)
        if np.mean(np.isfinite(log_weights)) < 2 * _LEAST_SHARE:
            return None
        power = 1.0
        while _effective_share(power * log_weights) < _LEAST_SHARE:
            power /= 1.5
        weights = softmax(power * log_weights)
        covariance = np.atleast_2d(np.cov(draws.T, aweights=weights))
        proposal = _Proposal(weights @ draws, np.linalg.cholesky(covariance))
        if _effective_share(log_weights) > _GOOD_SHARE:
            return proposal
    return None


def _effective_share(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2) / len(log_weights))
