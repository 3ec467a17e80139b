"""One particle's forward–backward algorithm, for many chains that are independent given its draws.

The slots are those of `Forward`. A slot holds a whole state in which every chain has made the same
draws, so one evaluation of the step serves all chains. Each chain has its own slot probabilities.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbfilter.graph.flat import Values
from gbfilter.numerics.circle import unwrapped
from gbfilter.program.analysis.state_vector import pack
from gbfilter.program.sites import Site
from gbfilter.program.splitting.chains import Chains, chains_of
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Moments, Particles
from gbfilter.solvers.forward import NEVER


class ChainSlots(NamedTuple):
    """One particle's states, with each chain's normalized log probabilities."""

    states: Float[Array, "*particles slots n"]
    log_probs: Float[Array, "*particles slots chains"]


@jax.tree_util.register_static
class Owners(tuple[int, ...]):
    """The chain that each entry of the state belongs to."""

    @classmethod
    def of(cls, stage: Stage) -> "Owners":
        """Those of a stage's state."""
        return cls(_chains(stage).owners(stage.layout.state).tolist())

    @classmethod
    def carried(cls, stage: Stage) -> "Owners":
        """Those of the entries that pass from step to step."""
        structure = stage.layout.structure
        carried = [leaf.before for leaf in structure.random_carry]
        carried += [site.value for site in structure.coefficients]
        return cls(_chains(stage).owners(carried).tolist())


class ChainMixture(NamedTuple):
    """The slots of every particle, with the particles' normalized log weights."""

    parts: ChainSlots
    log_weights: Float[Array, " particles"]
    owners: Owners

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """A site that combines chains is taken at one fixed draw from each particle."""
        chains = _chains(stage)
        if site.value in chains.axes:
            values = jax.vmap(jax.vmap(lambda x: stage.read(site, x)))(self.parts.states)
            values = self._unwrapped(values, stage.periods(site))
            return self._summarize(values, chains.owners([site.value]), covariance)
        states = self.parts.states[:, 0]
        if site.value in chains.reached:
            states = self._draw(jax.random.key(0), self.parts)
        return Particles(states, jnp.exp(self.log_weights)).moments(stage, site, covariance)

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Independent draws."""
        choice_key, slot_key = jax.random.split(key)
        weights = jnp.exp(self.log_weights)
        chosen = jax.random.choice(choice_key, len(weights), (count,), p=weights)
        return self._draw(slot_key, jax.tree.map(lambda x: x[chosen], self.parts))

    def forecast(self, key: Array, stage: Stage) -> Moments:
        """The observation's moments, by the law of total variance."""
        states = self.parts.states
        owners = _chains(stage).owners([site.value for site in stage.layout.observations])
        keys = jax.random.split(key, states.shape[:2])
        means, variances = jax.vmap(jax.vmap(stage.observation_moments))(states, keys)
        means = self._unwrapped(means, stage.observation_periods())
        mean, between, _ = self._summarize(means, owners)
        return Moments(mean, between + self._summarize(variances, owners).mean)

    def _summarize(self, values: Array, owners: np.ndarray, covariance: bool = False) -> Moments:
        weights, probs = jnp.exp(self.log_weights), jnp.exp(self.parts.log_probs)[..., owners]
        means = jnp.sum(probs * values, axis=1)
        mean, between, outer = Particles(means, weights).summarize(means, covariance)
        anomalies = values - means[:, None]
        if outer is not None:  # within a particle, only the entries of one chain are correlated
            within = jnp.einsum("p,psi,psj->ij", weights, probs * anomalies, anomalies)
            outer += jnp.where(owners[:, None] == owners, within, 0.0)
        return Moments(mean, between + weights @ jnp.sum(probs * anomalies**2, axis=1), outer)

    def _unwrapped(self, values: Array, periods: Array | None) -> Array:
        particles, slots, size = values.shape
        weights = jnp.repeat(jnp.exp(self.log_weights) / slots, slots)
        flat = values.reshape(particles * slots, size)
        return unwrapped(flat, periods, weights).reshape(values.shape)

    def _draw(self, key: Array, parts: ChainSlots) -> Array:
        chosen = jax.random.categorical(key, parts.log_probs, axis=1)
        return assembled(parts.states, chosen, self.owners)


def begin(key: Array, origin: Stage) -> ChainSlots:
    """One particle's initial states, padded with impossible slots."""
    chains = _chains(origin)
    empty = ChainSlots(jnp.zeros((1, 0)), jnp.zeros((1, chains.count)))
    states, log_probs = predict(key, empty, origin)
    rows = np.arange(chains.slot_count) % len(states)
    is_first = rows == np.arange(len(rows))
    return ChainSlots(states[rows], jnp.where(is_first[:, None], log_probs[rows], NEVER))


def predict(key: Array, slots: ChainSlots, stage: Stage) -> ChainSlots:
    """Make the shared draws, and follow each slot by each value of a chain's own."""
    chains, layout = _chains(stage), stage.layout
    own = chains.own(layout.draws)

    def given(values: Values) -> Stage:
        return replace(stage, known=stage.known | values)

    shared: Values = {}
    previous = layout.unpack(layout.previous, slots.states[0])  # what is shared is in every slot
    for index, site in enumerate(layout.draws):
        if site not in own:
            law = site.distribution.law(given(previous | shared).evaluate_known(site.params))
            dtype = layout.structure.graph.types[site.value].dtype
            shared[site.value] = law.sample(jax.random.fold_in(key, index)).astype(dtype)

    def extend(carried: Array, log_probs: Array, choice: Values) -> tuple[Array, Array]:
        fixed = given(layout.unpack(layout.previous, carried) | shared | choice)
        for site in own:
            law = site.distribution.law(fixed.evaluate_known(site.params))
            value = choice[site.value].astype(float)
            terms = law.pointwise_log_prob(value, jnp.ones(value.shape, bool))
            log_probs += _by_chain(chains, site, terms)
        return pack(fixed.evaluate_known(layout.state)), jnp.maximum(log_probs, NEVER)

    choices = chains.choices(layout.draws)
    each_choice = jax.vmap(extend, (None, None, 0), axis_size=None if own else 1)
    states, log_probs = jax.vmap(each_choice, (0, 0, None))(*slots, choices)
    log_probs = log_probs.reshape(-1, chains.count)
    return ChainSlots(states.reshape(len(log_probs), states.shape[-1]), log_probs)


def update(slots: ChainSlots, stage: Stage) -> tuple[ChainSlots, Float[Array, ""]]:
    """The slots given the observation, and its log density given the particle's draws."""
    chains, log_probs, score = _chains(stage), slots.log_probs, jnp.zeros(())
    for site in stage.layout.observations:
        if site.value in chains.axes:
            log_probs += jax.vmap(
                lambda x, site=site: _by_chain(chains, site, stage.pointwise_log_prob(site, x))
            )(slots.states)
        else:
            score += jnp.sum(stage.pointwise_log_prob(site, slots.states[0]))
    log_probs = jnp.maximum(log_probs, NEVER)
    evidence = jax.nn.logsumexp(log_probs, axis=0)
    hopeless = evidence < NEVER / 2  # no slot allows the chain's observation: skip it
    log_probs = jnp.where(hopeless, slots.log_probs, log_probs - evidence)
    score += jnp.sum(jnp.where(hopeless, -jnp.inf, evidence))
    return ChainSlots(slots.states, log_probs), score


def hand_on(slots: ChainSlots, stage: Stage) -> ChainSlots:
    """The carried entries, summed over the oldest draw."""
    chains = _chains(stage)
    oldest = slots.log_probs.reshape(-1, chains.slot_count, chains.count)
    merged = jnp.maximum(jax.nn.logsumexp(oldest, axis=0), NEVER)
    return ChainSlots(slots.states[: chains.slot_count, : stage.carried_size], merged)


def smoothed(later: Float[Array, "slots chains"], link: ChainSlots) -> tuple[Array, ChainSlots]:
    """From the smoothed log probabilities of the slots handed on, those of the slots received."""
    count, chains = later.shape
    joint = jax.nn.log_softmax(link.log_probs.reshape(-1, count, chains), axis=0) + later
    earlier = jax.nn.logsumexp(joint.reshape(count, -1, chains), axis=1)
    return earlier, ChainSlots(link.states, joint.reshape(-1, chains))


def traced_back(
    key: Array, later: Int[Array, " chains"], link: ChainSlots, stage: Stage
) -> tuple[Array, Array]:
    """From the slot that each chain's path handed on, the slot that it received and its state."""
    count, chains = _chains(stage).slot_count, len(later)
    oldest = link.log_probs.reshape(-1, count, chains)[:, later, jnp.arange(chains)]
    chosen = jax.random.categorical(key, oldest, axis=0) * count + later
    return chosen // len(oldest), assembled(link.states, chosen, Owners.of(stage))


def assembled(states: Array, chosen: Int[Array, "*particles chains"], owners: Owners) -> Array:
    """The state in which each chain is at its chosen slot."""
    rows = chosen[..., None, np.array(owners, int)]
    return jnp.take_along_axis(states, rows, axis=-2)[..., 0, :]


def _by_chain(chains: Chains, site: Site, terms: Array) -> Float[Array, " chains"]:
    rows = jnp.moveaxis(terms, chains.axes[site.value], 0).reshape(chains.count, -1)
    return jnp.maximum(jnp.sum(rows, axis=1), NEVER)


def _chains(stage: Stage) -> Chains:
    chains = chains_of(stage.layout.structure)
    assert chains is not None
    return chains
