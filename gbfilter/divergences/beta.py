"""The density-power divergence (Basu and others, 1998) as a filter (Boustati and others, 2020)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences.base import Candidates, Divergence, Loss
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.densities.laws import GaussianLaw, Law

# Draws a particle behind the integral of p^(1+β), where it has no closed form.
_DRAWS = 32


@dataclass(frozen=True)
class Beta(Divergence):
    """The density-power divergence: a robust update for observations of any distribution.

    For a density `p` the loss is `−p(y)^β / β + ∫ p^(1+β) / (1 + β)`. It is bounded, so a gross
    outlier moves nothing. It is divided by the typical `∫ p^(1+β)`, which gives clean data an
    average weight of 1 in any units. It needs `ParticleFilter`, `Forward` or `Laplace`.

    Args:
        beta: Near 0 this is Bayes' rule. A larger value is more robust and less efficient.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, divergence=gb.Beta(0.1))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3, 90.0]).mean["level"].round()
        array([5., 5., 5., 5.])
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

        def log_integral(key: Array, state: Array) -> Array:
            total = jnp.zeros(())
            for index, (site, law) in enumerate(stage.observation_laws(state)):
                own_key = jax.random.fold_in(key, index)
                total += self._log_integral(own_key, law, ~jnp.isnan(stage.data_of(site)))
            return total

        keys = jax.random.split(key, len(candidates.states))
        log_integrals = jax.vmap(log_integral)(keys, candidates.states)
        log_typical = candidates.weights @ log_integrals
        fit = jnp.expm1(self.beta * candidates.log_probs - log_typical)
        values = jnp.exp(log_integrals - log_typical) / (1 + self.beta) - fit / self.beta
        # The loss's gradient is the log likelihood's times 1 + fit.
        posterior = jax.nn.softmax(jnp.log(candidates.weights) - values)
        return Loss(values, posterior @ (1 + fit))

    def _log_integral(self, key: Array, law: Law, observed: Array) -> Array:
        """`log ∫ p^(1+β)`, which is `log E[p^β]`."""
        if isinstance(law, GaussianLaw):
            peak = law.log_prob(law.loc, observed)
            return self.beta * peak - jnp.sum(observed) / 2 * jnp.log1p(self.beta)
        keys = jax.random.split(key, _DRAWS)
        log_probs = jax.vmap(lambda key: law.log_prob(law.sample(key), observed))(keys)
        return jax.nn.logsumexp(self.beta * log_probs) - math.log(_DRAWS)
