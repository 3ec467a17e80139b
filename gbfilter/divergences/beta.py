"""The density-power divergence (Basu and others, 1998) as a filter (Boustati and others, 2020)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences.base import Candidates, ConjugateDivergence, Loss
from gbfilter.divergences.kl import log_peak
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_variances
from gbfilter.numerics.roots import compress, variances
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.densities.laws import GaussianLaw, Law

# Draws a particle behind the integral of p^(1+β), where it has no closed form.
_DRAWS = 32
_ITERATIONS = 12


@dataclass(frozen=True)
class Beta(ConjugateDivergence):
    """The density-power divergence: a robust update for observations of any distribution.

    For a density `p` the loss is `−p(y)^β / β + ∫ p^(1+β) / (1 + β)`. It is bounded, so a gross
    outlier moves nothing. It is divided by the typical `∫ p^(1+β)`, which gives clean data an
    average weight of 1 in any units. Particles, `Forward` and `Laplace` use the loss itself. The
    other solvers take the Gaussian update that is closest to it.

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

    def adjust(self, innovation: Innovation) -> Adjustment:
        """The weight that equals the loss' mean slope under the update with that very weight.

        There may be two, one that believes the observation and one that does not. They are averaged
        by their evidence lower bounds.
        """
        white, size = innovation.whitened()[0], len(innovation.residual)
        if white.spread.shape[1] > size:
            white = white._replace(spread=compress(white.spread, size).loadings)
        log_scale = jnp.sum(white.observed) / 2 * jnp.log1p(self.beta)

        def log_mean(weight: Array) -> Array:
            """The log of the forecast's mean of `exp(−weight · error² / 2)`."""
            return white.adjusted(Adjustment(weight)).analyse().log_density - log_peak(white)

        def slope(weight: Array) -> Array:
            return jnp.exp(log_scale + log_mean(weight + self.beta) - log_mean(weight))

        def settled(start: Array) -> tuple[Array, Array]:
            weight = jax.lax.fori_loop(0, _ITERATIONS, lambda _, weight: slope(weight), start)
            value, change = jax.jvp(log_mean, (weight,), (weight,))
            return weight, slope(weight) / self.beta + value - change

        weights, bounds = jax.vmap(settled)(jnp.array([0.0, 1.0]))
        # It is the updates' gains that are averaged, and those saturate as a weight grows.
        shares = jax.nn.softmax(bounds) / (1 + weights * jnp.mean(variances(white.spread)))
        return Adjustment(shares @ weights / jnp.sum(shares))

    def loss(self, key: Array, candidates: Candidates) -> Loss:
        stage = candidates.stage
        if self.per_entry:
            return self._loss_by_entry(candidates)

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

    def _loss_by_entry(self, candidates: Candidates) -> Loss:
        """The target of a localized solver, whose observations are Gaussian."""
        stage = candidates.stage
        means = jax.vmap(stage.observation_mean)(candidates.states)
        errors = jax.vmap(stage.data_near)(means) - means
        squares = errors**2 / noise_variances(stage.observation_noise())
        fit = jnp.where(
            stage.observed, jnp.sqrt(1 + self.beta) * jnp.exp(-self.beta * squares / 2), 0
        )
        values = -jnp.sum(fit, axis=1) / self.beta
        return Loss(values, jax.nn.softmax(jnp.log(candidates.weights) - values) @ fit)

    def _log_integral(self, key: Array, law: Law, observed: Array) -> Array:
        """`log ∫ p^(1+β)`, which is `log E[p^β]`."""
        if isinstance(law, GaussianLaw):
            peak = law.log_prob(law.loc, observed)
            return self.beta * peak - jnp.sum(observed) / 2 * jnp.log1p(self.beta)
        keys = jax.random.split(key, _DRAWS)
        log_probs = jax.vmap(lambda key: law.log_prob(law.sample(key), observed))(keys)
        return jax.nn.logsumexp(self.beta * log_probs) - math.log(_DRAWS)
