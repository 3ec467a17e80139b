"""The density-power divergence (Basu and others, 1998) as a filter (Boustati and others, 2020)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences.base import Candidates, Divergence, Loss
from gbfilter.program.laws import GaussianLaw, Law
from gbfilter.program.structure import Structure

# Draws behind the integral of p^(1+β), where it has no closed form.
_DRAWS = 64
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Beta(Divergence):
    """Score an observation by `−p(y)^β / β + ∫ p^(1+β) / (1 + β)`, for any distribution `p`.

    The loss is bounded, so a gross outlier moves nothing. It has no conjugate form and needs
    particles. Continuous data is measured in units of its own noise, so that the result does not
    depend on the units that it came in.

    Args:
        beta: Near 0 is ordinary Bayes; more is more robust and less efficient.
    """

    beta: float = 0.1

    _traced = ("beta",)

    def __post_init__(self) -> None:
        self._require_number("beta")

    def objection(self, structure: Structure) -> str | None:
        for site in structure.observations:
            if site.distribution.name == "Unit":
                return f"the factor {site.name!r} is no density. Write it as an observed site"
        return None

    def loss(self, key: Array, candidates: Candidates) -> Loss:
        stage = candidates.stage

        def describe(state: Array) -> Array:
            total = jnp.zeros(2)
            for index, (site, law) in enumerate(stage.observation_laws(state)):
                observed = ~jnp.isnan(stage.data_of(site))
                # One key for all candidates, so that the integral's error largely cancels.
                terms = self._terms(jax.random.fold_in(key, index), law, observed)
                total += terms * jnp.array([1, not site.distribution.discrete])
            return total

        log_integrals, log_scales = jax.vmap(describe)(candidates.states).T
        log_unit = candidates.weights @ log_scales
        fit = jnp.expm1(self.beta * (candidates.log_probs + log_unit))
        integral = jnp.exp(log_integrals + self.beta * log_unit)
        values = integral / (1 + self.beta) - fit / self.beta
        # The loss's gradient is the log likelihood's times p^β.
        posterior = jax.nn.softmax(jnp.log(candidates.weights) - values)
        return Loss(values, posterior @ (1 + fit))

    def _terms(self, key: Array, law: Law, observed: Array) -> Array:
        """`log ∫ p^(1+β)`, and the log scale of a Gaussian with the same entropy as `p`."""
        count = jnp.sum(observed)
        if isinstance(law, GaussianLaw):
            peak = law.log_prob(law.loc, observed)
            log_integral, entropy = (
                self.beta * peak - count / 2 * jnp.log1p(self.beta),
                count / 2 - peak,
            )
        else:
            keys = jax.random.split(key, _DRAWS)
            log_probs = jax.vmap(lambda key: law.log_prob(law.sample(key), observed))(keys)
            log_integral = jax.nn.logsumexp(self.beta * log_probs) - math.log(_DRAWS)
            entropy = -jnp.mean(log_probs)
        return jnp.stack([log_integral, entropy - count * (0.5 + _HALF_LOG_2PI)])
