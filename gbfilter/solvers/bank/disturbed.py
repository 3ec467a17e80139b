"""One step of a program with an anomaly in it, and the units in which anomalies are measured."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.graph.flat import Var
from gbfilter.numerics.innovation import Noise, noise_variances
from gbfilter.numerics.roots import safe_sqrt, variances
from gbfilter.program.analysis.state_vector import pack
from gbfilter.program.sites import Kind, Site
from gbfilter.program.stage import Affine, Stage
from gbfilter.solvers.beliefs import Gaussian

# A shift is measured by its largest effect on the readings up to about 2⁴ steps later. A nonlinear
# step's tangent holds for no such time.
_DOUBLINGS = 4


class Disturbance(NamedTuple):
    """The standard deviation of each anomaly at one step, which is 0 for those that are absent."""

    burst_goes_on: Float[Array, ""]
    shift: Float[Array, " shiftable"]
    burst: Float[Array, " p"]
    """A step never has both a shift and a new burst, so they share their white numbers."""
    outlier: Float[Array, " p"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbed(Stage):
    """Its state is each reading's burst, the program's state, the clean value of any reading that
    is fed back, and the white number behind the step's shift."""

    plain: Stage
    """The step with no anomaly."""
    shiftable: tuple[Site, ...]
    disturbance: Disturbance

    @property
    def carried_size(self) -> int:
        return self._sensors + self.plain.carried_size

    @property
    def state_size(self) -> int:
        return self._sensors + self.layout.size(self._targets) + 1

    @property
    def observed_size(self) -> int:
        return self.state_size if self._fed_back else self._sensors + self.plain.observed_size

    @property
    def noise_size(self) -> int:
        return self.plain.noise_size + self._sensors

    def before(self, part: Gaussian) -> Gaussian:
        """The belief from which the step starts, without any burst that does not go on.

        Ending a burst here leaves the dynamics the same under every anomaly.
        """
        keep = jnp.where(
            np.arange(len(part.mean)) < self._sensors, self.disturbance.burst_goes_on, 1
        )
        return Gaussian(keep * part.mean, keep[:, None] * part.root)

    def transition(self, carried: Array, noise: Array, key: Array | None = None) -> Array:
        _, shift, burst, _ = self.disturbance
        own, white = jnp.split(noise, [self.plain.noise_size])
        moved = self._shifted(carried[self._sensors :], own, shift * white[-1], self._targets)
        return jnp.concatenate([carried[: self._sensors] + burst * white, moved, white[-1:]])

    def transition_parts(self) -> tuple[Array, Array, Array]:
        # Taken apart from the loadings, the dynamics are computed once for all anomalies.
        carried, noise = jnp.zeros(self.carried_size), jnp.zeros(self.noise_size)
        dynamics = Affine.of(lambda x: self.transition(x, noise), len(carried)).matrix
        offset, loading = Affine.of(partial(self.transition, carried), len(noise))
        return offset, dynamics, loading

    def observation_mean(self, state: Array) -> Array:
        return state[: self._sensors] + self.clean_mean(state)

    def clean_mean(self, state: Array) -> Float[Array, " p"]:
        """The observation's mean with no burst."""
        return self._clean_mean(state[self._sensors : -1])

    def data_near(self, mean: Array) -> Array:
        """A miss is cut short where the variance of an outlier of its size would overflow."""
        data = super().data_near(mean)
        return jnp.clip(data, mean - largest_miss(data), mean + largest_miss(data))

    def observation_noise(self, state: Array | None = None) -> Noise:
        own = None if state is None else state[self._sensors :][: self.plain.state_size]
        noise, outlier = self._own_noise(own), self.disturbance.outlier
        if noise.ndim == 1:
            return safe_sqrt(noise**2 + outlier**2)
        return jnp.hstack([noise, jnp.diag(outlier)])

    def units(self, carried: Array, linear: bool) -> tuple[Array, Array]:
        """The unit of each entry's shift, and of each reading's outlier, near a carried state.

        A reading's unit is its spread one step ahead of a known state. A shift of one unit moves
        some reading by as much, now or soon, and is no smaller than the site's own noise.
        """
        layout, draws = self.layout, [site.value for site in self.shiftable]
        size = layout.size(self._targets)

        def step(carried: Array, noise: Array, shift: Array) -> tuple[Array, Array, Array]:
            moved = self._shifted(carried, noise, shift, [*self._targets, *draws])
            return moved[: len(carried)], self._clean_mean(moved[:size]), moved[size:]

        still = jnp.zeros(self.plain.noise_size), jnp.zeros(layout.size(draws))
        onward, seen, drawn = jax.jacfwd(step, (0, 1, 2))(carried, *still)
        by_noise, by_shift, sight, power = [seen[1]], [seen[2]], seen[0], onward[0]
        for _ in range(1 + (_DOUBLINGS if linear else 1)):
            by_noise.append(sight @ onward[1])
            by_shift.append(sight @ onward[2])
            sight, power = sight @ power, power @ power
        variance = noise_variances(self._own_noise(None))
        variance += variances(by_noise[0])
        for effect in by_noise[1:]:  # a reading with no error may see the noise only later
            variance = jnp.where(variance > 0, variance, variances(effect))
        spread = safe_sqrt(variance)
        effects = jnp.abs(jnp.stack(by_shift)) * _reciprocal(spread)[:, None]
        visible = _reciprocal(jnp.max(effects, axis=(0, 1)))
        return jnp.maximum(visible, safe_sqrt(variances(drawn[1]))), spread

    @property
    def _sensors(self) -> int:
        return self.layout.structure.observation_size

    @property
    def _fed_back(self) -> list[Site]:
        return [site for site in self.layout.draws if site.kind is Kind.OBSERVED]

    @property
    def _targets(self) -> list[Var]:
        return [*self.layout.state, *(site.value for site in self._fed_back)]

    @cached_property
    def _fed_back_entries(self) -> np.ndarray:
        sites = self.layout.observations
        sizes = [math.prod(site.distribution.shape) for site in sites]
        return np.repeat([site in self._fed_back for site in sites], sizes)

    def _own_noise(self, state: Array | None) -> Noise:
        """A reading that is fed back is drawn with the state, so it has no further error."""
        return (self.plain.observation_noise(state).T * ~self._fed_back_entries).T

    def _clean_mean(self, moved: Array) -> Array:
        size = self.plain.state_size
        mean = self.plain.observation_mean(moved[:size])
        return mean.at[self._fed_back_entries].set(moved[size:]) if self._fed_back else mean

    def _shifted(self, carried: Array, noise: Array, shift: Array, targets: Sequence[Var]) -> Array:
        """The `targets` after a step in which no draw looks at the data."""
        shifts = self.layout.unpack([site.value for site in self.shiftable], shift)

        def blind(site: Site, noise: Array, *inputs: Any) -> Array:
            return site.distribution.law(inputs[:-1]).draw(noise, noise)

        def shifted(var: Var, draw: Callable[..., Array], *inputs: Any) -> Array:
            value = draw(*inputs) + shifts.get(var, 0.0)
            return value.astype(self.layout.structure.graph.types[var].dtype)

        draws = self.plain.samplers(noise, self.plain.key)
        for site, own in self.plain.noise_by_site(noise):
            draw = partial(blind, site, own) if site in self._fed_back else draws[site.value]
            draws[site.value] = partial(shifted, site.value, draw)
        return pack(self.plain.moved(carried, draws, targets))


def largest_miss(like: Array) -> float:
    """The largest size of which squares can still be summed: 3e17 in float32."""
    return math.sqrt(jnp.finfo(like.dtype).max) / 64


def _reciprocal(x: Array) -> Array:
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1.0), 0.0)
