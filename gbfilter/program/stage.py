"""One step of a program, as the functions and matrices that a solver works with."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from gbfilter.errors import ModelError
from gbfilter.graph import angles
from gbfilter.graph.flat import Values, Var
from gbfilter.numerics.circle import nearest_turn, unwrapped
from gbfilter.numerics.innovation import Innovation, Noise, noise_root, noise_variances
from gbfilter.numerics.normals import standard_normal
from gbfilter.numerics.roots import safe_sqrt
from gbfilter.program.analysis.circular import periods_of
from gbfilter.program.analysis.state_vector import Layout, pack
from gbfilter.program.densities.laws import GaussianLaw, Law, MixtureLaw
from gbfilter.program.sites import Kind, Site


class Affine(NamedTuple):
    """The map `x ↦ offset + matrix · x`."""

    offset: Float[Array, " m"]
    matrix: Float[Array, "m n"]

    @classmethod
    def of(cls, fn: Callable[[Array], Array], size: int) -> "Affine":
        """Read off a function that is proven affine.

        Taken at zero, the result does not depend on the belief, so it leaves the time loop
        whenever the model is the same at every step.
        """
        along = partial(jax.jvp, fn, (jnp.zeros(size),))
        return cls(*jax.vmap(along, out_axes=(None, 1))((jnp.eye(size),)))


class Doubt(NamedTuple):
    """How far each entry of the data is from being fed back as it is."""

    trust: Float[Array, " p"]
    """1 feeds back the reading, and 0 a draw from its distribution, as at a gap."""
    variance: Float[Array, " p"]
    """Added to the variance of what is fed back."""


class Stray(NamedTuple):
    """How each reading at the start of a series compares with the other first ones."""

    distance: Float[Array, " p"]
    """From their median, if it is far beyond their scatter; and otherwise 0."""
    repeated: Bool[Array, " p"]
    """Whether the series opens with this very value several times, as with a sentinel."""


@dataclass(frozen=True, eq=False)
class Stage:
    """`state = transition(carried, noise)`, then an observation of `state`.

    States are flat vectors, whose first `carried_size` entries pass to the next step. No method
    forms a matrix unless it returns one.

    The engine builds each stage from the state's `layout` and the values `known` at that step.

    Examples:
        >>> import jax
        >>> from gbfilter.extend import Stage
        >>> def predict(key, stage: Stage, particles):
        ...     states = stage.sample_transition(key, particles[:, : stage.carried_size])
        ...     return states, jax.vmap(stage.log_prob)(states)
    """

    layout: Layout
    known: Values
    key: Array | None = None
    """Fixes the draws that are not Gaussian, for `joint_transition`."""
    complete: bool = False
    """Whether to take every entry for observed, so that no covariance depends on the data."""
    doubt: Doubt | None = None
    """If set, the transition goes on with clean values in place of the readings."""
    stray: Stray | None = None
    """Set for a robust filter from a flat start."""
    limits: tuple[Array, Array] | None = None
    """Set with `stray`. An update takes a reading beyond these bounds to be on them."""

    @property
    def carried_size(self) -> int:
        """The number of leading entries of the state that pass to the next step."""
        return self.layout.size(self.layout.carried)

    @property
    def state_size(self) -> int:
        """The length of the state."""
        return self.layout.size(self.layout.state)

    @property
    def observed_size(self) -> int:
        """The number of leading entries of the state on which the observation may depend."""
        return self.layout.observed_size

    @property
    def noise_size(self) -> int:
        """The number of white Gaussian numbers that the transition takes."""
        return sum(site.distribution.noise_size for site in self.layout.draws)

    def transition(self, carried: Array, noise: Array, key: Array | None = None) -> Array:
        """The next state. Gaussian sites are driven by `noise`, and all others by `key`."""
        return pack(self.moved(carried, self.samplers(noise, key), self.layout.state))

    def noise_by_site(self, noise: Array) -> list[tuple[Site, Array]]:
        """Each of the draws with its share of the white numbers."""
        ends = np.cumsum([0, *(site.distribution.noise_size for site in self.layout.draws)])
        return [(s, noise[ends[i] : ends[i + 1]]) for i, s in enumerate(self.layout.draws)]

    def samplers(self, noise: Array, key: Array | None) -> dict[Var, Callable[..., Array]]:
        """For each of the draws, the function that makes its value from its inputs."""
        found: dict[Var, Callable[..., Array]] = {}
        for index, (site, own) in enumerate(self.noise_by_site(noise)):
            own_key = None if key is None or site.gaussian else jax.random.fold_in(key, index)
            found[site.value] = partial(self._draw, site, own, own_key)
        return found

    def moved(
        self, carried: Array, samplers: Mapping[Var, Callable[..., Array]], targets: Sequence[Var]
    ) -> list[Any]:
        """Some values of the step from `carried`, with these functions for its draws."""
        given = self.known | self.layout.unpack(self.layout.previous, carried)
        return self.layout.structure.graph.evaluate(given, targets, samplers)

    def sample_transition(
        self, key: Array, carried: Float[Array, "count d"]
    ) -> Float[Array, "count n"]:
        """One draw of the next state from each row of `carried`."""
        noise_key, other_key = jax.random.split(key)
        noise = standard_normal(noise_key, (len(carried), self.noise_size))
        return jax.vmap(self.transition)(carried, noise, jax.random.split(other_key, len(carried)))

    def transition_log_prob(self, carried: Array, state: Array) -> Float[Array, ""]:
        """The log density of a move, if the layout has one."""
        layout = self.layout
        given = self.known | layout.unpack(layout.previous, carried)
        return self._draws_log_prob(given | layout.unpack(layout.state, state))

    def _draws_log_prob(self, given: Values) -> Float[Array, ""]:
        layout, total = self.layout, jnp.zeros(())
        for site in layout.draws:
            law = site.distribution.law(layout.structure.graph.evaluate(given, site.params))
            value = given[site.value].astype(float)
            total += law.log_prob(value, jnp.ones(value.shape, bool))
        return total

    def chosen_transition(self, carried: Array, choice: Array) -> tuple[Array, Float[Array, ""]]:
        """The next state and the move's log probability, for the draws' values laid end to end."""
        layout = self.layout
        given = self.known | layout.unpack(layout.previous, carried)
        given |= layout.unpack([site.value for site in layout.draws], choice)
        return pack(layout.structure.graph.evaluate(given, layout.state)), self._draws_log_prob(
            given
        )

    def joint_transition(self, inputs: Array) -> Array:
        """The transition, from `carried` and `noise` laid end to end."""
        split = len(inputs) - self.noise_size
        return self.transition(inputs[:split], inputs[split:], self.key)

    def transition_map(self) -> Affine:
        """An affine `joint_transition`."""
        size = self.layout.size(self.layout.previous) + self.noise_size
        return Affine.of(self.joint_transition, size)

    def transition_parts(self) -> tuple[Array, Array, Array]:
        """The offset of `transition_map`, its matrix on `carried`, and that on `noise`."""
        offset, matrix = self.transition_map()
        split = matrix.shape[1] - self.noise_size
        return offset, matrix[:, :split], matrix[:, split:]

    def read(self, site: Site, state: Array) -> Array:
        """The value of a latent or deterministic site, as a flat vector of floats."""
        if span := self.layout.spans(self.layout.state).get(site.value):
            return state[span]  # as it is: an ensemble may have moved a discrete value
        return pack(self._at(state, [site.value]))

    @cached_property
    def data(self) -> Float[Array, " p"]:
        """All observed sites laid end to end, with NaN where an entry is missing."""
        return pack([self.data_of(site) for site in self.layout.observations])

    @cached_property
    def observed(self) -> Bool[Array, " p"]:
        """Which entries of `data` are there."""
        return jnp.ones(self.data.shape, bool) if self.complete else ~jnp.isnan(self.data)

    def data_of(self, site: Site) -> Array:
        """One site's observation, with NaN where it is missing or masked."""
        return jnp.asarray(self.evaluate_known([site.data])[0])

    def split(self, vector: Array) -> dict[str, Array]:
        """A vector laid out like `data`, by site."""
        parts, start = {}, 0
        for site in self.layout.observations:
            shape = site.distribution.shape
            parts[site.name] = vector[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return parts

    def observation_mean(self, state: Array) -> Float[Array, " p"]:
        """The mean of a Gaussian observation."""
        return pack([law.loc for law in self._gaussian_laws(state)])

    def observation_means(
        self, states: Float[Array, "count n"], weights: Array | None = None
    ) -> Float[Array, "count p"]:
        """The `observation_mean` of each state, with the angles unwrapped for averaging."""
        means = jax.vmap(self.observation_mean)(states)
        return unwrapped(means, self.observation_periods(), weights)

    def periods(self, site: Site) -> Array | None:
        """The period of each of a site's entries: 0 if it is no angle, or None if none is."""
        shape = self.layout.shape(site.value) if site.family is None else site.family.shape
        if site.kind is not Kind.OBSERVED:
            found = self._periods_of(site.value)
        else:
            found = jnp.asarray(angles.TURN) if site.distribution.is_circular else None
            for _, axes, own in self._angular_locations(site):
                own = jnp.max(own + jnp.expand_dims(jnp.zeros(shape), axes), axes)
                found = own if found is None else jnp.maximum(found, own)
        return None if found is None else jnp.broadcast_to(found, shape).ravel()

    def observation_periods(self) -> Array | None:
        """The `periods` of all observed sites, laid out like `data`."""
        found = [(site, self.periods(site)) for site in self.layout.observations]
        if all(own is None for _, own in found):
            return None
        return pack([jnp.zeros(s.distribution.shape) if own is None else own for s, own in found])

    def state_periods(self) -> Array | None:
        """The period of each entry of the state that is a draw from a circular distribution."""
        layout = self.layout
        circular = {site.value for site in layout.draws if site.distribution.is_circular}
        if circular.isdisjoint(layout.state):
            return None
        return pack(
            [jnp.full(layout.shape(v), angles.TURN * (v in circular)) for v in layout.state]
        )

    def _periods_of(self, var: Var) -> Array | None:
        return periods_of(self.layout.structure, var, lambda x: self.evaluate_known([x])[0])

    def _angular_locations(self, site: Site) -> list[tuple[int, tuple[int, ...], Array]]:
        """Those of an observed site's `locations` that hold angles, with their periods."""
        locations = site.distribution.locations.items()
        found = [(index, axes, self._periods_of(site.params[index])) for index, axes in locations]
        return [(index, axes, own) for index, axes, own in found if own is not None]

    def _law_near(self, site: Site, params: list[Any], data: Array) -> Law:
        """An observed site's law, with every angle at which it is centred moved next to `data`."""
        for index, axes, periods in self._angular_locations(site):
            params[index] = nearest_turn(params[index], jnp.expand_dims(data, axes), periods)
        return site.distribution.law(params)

    def data_near(self, mean: Array) -> Float[Array, " p"]:
        """`data`, with each angle moved to within half a turn of its forecast `mean`."""
        data = self.data if self.limits is None else jnp.clip(self.data, *self.limits)
        return nearest_turn(data, mean, self.observation_periods())

    def site_data_near(self, site: Site, data: Array, law: Law) -> Array:
        """`data_near` for one Gaussian or heavy-tailed site. Any other's is left as it is."""
        core = law.core if isinstance(law, MixtureLaw) else law
        if not isinstance(core, GaussianLaw) or (periods := self.periods(site)) is None:
            return data
        return nearest_turn(data, core.loc, periods.reshape(core.loc.shape))

    def observation_map(self) -> Affine:
        """An affine `observation_mean`."""
        return Affine.of(self.observation_mean, self.state_size)

    def observation_noise(self, state: Array | None = None) -> Noise:
        """The noise of a Gaussian observation, diagonal if every site's is.

        The state matters only if the spread depends on it.
        """
        state = jnp.zeros(self.state_size) if state is None else state
        noises = [law.noise for law in self._gaussian_laws(state)]
        if all(noise.ndim == 1 for noise in noises):
            return pack(noises)
        return block_diag(*map(noise_root, noises))

    def innovation(self, mean: Array, spread: Array, noise: Noise) -> Innovation:
        """The data against a forecast of `observation_mean` with this mean and root."""
        return Innovation.of(self.data_near(mean), self.observed, mean, spread, noise)

    def log_prob(self, state: Array) -> Float[Array, ""]:
        """The log density of the observed entries."""
        total = jnp.zeros(())
        for site in self.layout.observations:
            data = self.data_of(site)
            law = self._law_near(site, self._at(state, site.params), data)
            total += law.log_prob(data, ~jnp.isnan(data))
        return total

    def log_offset(self) -> Float[Array, ""]:
        """The sum of the factors that do not depend on the state."""
        factors = self.evaluate_known([site.params[0] for site in self.layout.structure.offsets])
        return sum(map(jnp.sum, factors), jnp.zeros(()))

    def pointwise_log_prob(self, site: Site, state: Array | None = None) -> Array:
        """An observed site's log density, in its batch shape, with 0 at a gap.

        The state matters only if the site depends on it.
        """
        params = self.evaluate_known(site.params) if state is None else self._at(state, site.params)
        data = self.data_of(site)
        return self._law_near(site, params, data).pointwise_log_prob(data, ~jnp.isnan(data))

    def observation_moments(self, state: Array, key: Array) -> tuple[Array, Array]:
        """The mean and variance of each entry of the observation."""
        moments = self._each_law(state, key, lambda law, key: law.moments(key))
        return pack([mean for mean, _ in moments]), pack([variance for _, variance in moments])

    def sample_observation(self, state: Array, key: Array) -> Float[Array, " p"]:
        """A fresh observation."""
        return pack(self._each_law(state, key, lambda law, key: law.sample(key)))

    def observation_laws(self, state: Array) -> list[tuple[Site, Law]]:
        """Each observed site with its distribution."""
        return [(site, self.law_of(site, state)) for site in self.layout.observations]

    def law_of(self, site: Site, state: Array) -> Law:
        """One observed site's distribution."""
        return site.distribution.law(self._at(state, site.params))

    def evaluate_known(self, targets: Sequence[Var], draws: Values | None = None) -> list[Any]:
        """Values that do not depend on the state; in any that do, all but `draws` are zero."""
        given = self._blank | self.known | (draws or {})
        return self.layout.structure.graph.evaluate(given, targets)

    @cached_property
    def _blank(self) -> Values:
        # A `cond` or a loop may compute a known value and a random one in a single operation.
        structure = self.layout.structure
        sources = [site.value for site in structure.free + structure.step_draws]
        sources += [leaf.before for leaf in structure.random_carry]
        types = structure.graph.types
        return {var: jnp.zeros(types[var].shape, types[var].dtype) for var in sources}

    def _at(self, state: Array, targets: Sequence[Var]) -> list[Any]:
        given = self._blank | self.known | self.layout.unpack(self.layout.state, state)
        return self.layout.structure.graph.evaluate(given, targets)

    def _gaussian_laws(self, state: Array) -> list[GaussianLaw]:
        laws = [law for _, law in self.observation_laws(state)]
        laws = [law.core if isinstance(law, MixtureLaw) else law for law in laws]
        gaussian = [law for law in laws if isinstance(law, GaussianLaw)]
        assert len(gaussian) == len(laws)
        return gaussian

    def _each_law(self, state: Array, key: Array, fn: Callable[[Law, Array], Any]) -> list[Any]:
        laws = self.observation_laws(state)
        return [fn(law, jax.random.fold_in(key, index)) for index, (_, law) in enumerate(laws)]

    def _draw(self, site: Site, noise: Array, key: Any, *inputs: Array) -> Array:
        if not site.distribution.can_sample:
            raise ModelError(
                f"Site {site.name!r} must be drawn, and its distribution, "
                f"{site.distribution.name}, has no `sample` that matches its `log_prob`. Write "
                "both methods in one class; or draw from a standard distribution, and add the "
                "difference with `numpyro.factor`."
            )
        law = site.distribution.law(inputs[:-1])
        if site.kind is Kind.OBSERVED:
            data = inputs[-1]
            near = self.site_data_near(site, data, law)
            if self.doubt is not None and site in self.layout.structure.doubtable:
                assert isinstance(law, GaussianLaw)
                trust, variance = (self.split(part)[site.name] for part in self.doubt)
                near = _clean_value(law, near, trust, variance, noise)
                data = jnp.where(trust < 1, near, data)
            filled = law.impute(near, noise, key)
            value = jnp.where(jnp.isnan(data), filled, data)
        else:
            value = law.draw(noise, key)
        return value.astype(self.layout.structure.graph.types[site.value].dtype)


def _clean_value(
    law: GaussianLaw, data: Array, trust: Array, variance: Array, noise: Array
) -> Array:
    """A draw from `law`, given a copy of it whose total error is `1 / trust` times the law's."""
    gap, own = jnp.isnan(data), noise_variances(law.noise).reshape(data.shape)
    error = (law.draw(noise, noise) - law.loc) * safe_sqrt(
        1 - trust + variance / jnp.where(own > 0, own, 1.0)
    )
    clean = trust * jnp.where(gap, 0.0, data) + (1 - trust) * law.loc + error
    return jnp.where(gap, jnp.nan, clean)
