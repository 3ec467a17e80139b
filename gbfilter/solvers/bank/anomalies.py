"""Outliers, bursts and shifts as the events of a step, with rates that each hypothesis learns.

At each step a burst goes on, or else there is nothing, a shift of one entry, or a new burst in one
reading or in all. Besides, each reading may be an outlier. See Harrison and Stevens (1976), and
Fisch, Eckley and Fearnhead (2020).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.noise.anomalies import Anomalies
from gbfilter.noise.base import gaussian_error
from gbfilter.numerics.roots import safe_sqrt
from gbfilter.program.analysis.findings import Departure, findings
from gbfilter.program.stage import Stage
from gbfilter.solvers.bank.branching import Branching
from gbfilter.solvers.bank.disturbed import Disturbance, Disturbed, largest_miss
from gbfilter.solvers.bank.hypotheses import IMPOSSIBLE, Children, Hypotheses, on_one_axis, take
from gbfilter.solvers.bank.regimes import SampledRegimes, in_first_regime
from gbfilter.solvers.bank.several_outliers import drawn_outliers, likeliest_outliers
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.diffuse import WILD
from gbfilter.solvers.time_loop import Diagnostics

SIZES = (6.0, 40.0)
"""An anomaly's standard deviation is one of these many units, with equal odds."""
# Beyond this many of its standard deviations the larger size grows with the miss, which gives it
# a Cauchy's tail. A Gaussian's would put a reading of -9999 down to all anomalies at once.
_REACH = 4.0
# The odds of a large outlier, in a reading that has no forecast and strays from those that follow.
# They keep that hypothesis among the likeliest until later readings can judge it.
_SUSPECT_ODDS = 0.25
# The counts with which a hypothesis starts.
_ORDINARY, _OUTLIERS, _SHIFTS, _BURSTS, _BURST_STEPS = 100.0, 1.0, 0.2, 0.2, 2.0
# After this many steps a burst's chance of going on fades, by a factor of e in this many more.
# Otherwise one that never ends would rival a shift.
_LONG_BURST, _FADING = 8.0, 20.0
_NOTHING, _GOES_ON, _FIRST_SHIFT = range(3)


class Event(NamedTuple):
    """What happens at a step. A size is 0 for none, and otherwise counts from 1 into `SIZES`."""

    change: Any
    """Marks one of: nothing, a burst that goes on, each entry's shift, each kind of new burst."""
    size: Any
    outliers: Any
    """The size of each reading's outlier."""


class Counts(NamedTuple):
    """What a hypothesis has seen so far."""

    changes: Float[Array, " changes"]
    bursts_ended: Float[Array, " 1"]
    outliers: Float[Array, " p"]
    inliers: Float[Array, " p"]
    in_burst: Float[Array, " p"]
    """For each reading that has a burst now, its number of steps so far."""


class Scales(NamedTuple):
    """The standard deviations of this step's anomalies, with a row for each of the `SIZES`."""

    shift: Float[Array, "sizes shiftable"]
    burst: Float[Array, "sizes p"]
    outlier: Float[Array, "sizes p"]
    growth: Float[Array, " p"]
    """The factor by which each reading's miss has enlarged the larger size."""
    suspect: Float[Array, " p"]
    """1 for a reading that has no forecast and strays from those that follow, and else 0."""
    stuck: Float[Array, " p"]
    """1 for such a reading if its value is repeated, which makes it a suspected burst too."""


@dataclass(frozen=True, eq=False)
class AnomalyBranching(Branching):
    """The children of a hypothesis under `Anomalies`, in each of its regimes.

    Every single anomaly has one. So has the likeliest set of outliers beside each change. Among
    sampled regimes that set is random, with a weight that makes up for all those that are left out.
    """

    rule: Anomalies

    @property
    def num_leading(self) -> int:
        return self._sensors

    def first_memory(self) -> Array:
        each = jnp.ones(self._sensors)
        shifts = jnp.full(self._shiftable, _SHIFTS)
        changes = jnp.r_[_ORDINARY, _BURST_STEPS, shifts, jnp.full(len(self._burst_kinds), _BURSTS)]
        return jnp.r_[changes, _BURST_STEPS, _OUTLIERS * each, _ORDINARY * each, 0 * each]

    def given(self, part: Gaussian, regime: Any, anomaly: Any) -> tuple[Gaussian, Stage]:
        stage = self._disturbed(self.regimes.given(regime), anomaly)
        return stage.before(part), stage

    def no_anomaly(self) -> Disturbance:
        none = jnp.zeros(self._sensors)
        return Disturbance(jnp.zeros(()), jnp.zeros(self._shiftable), none, none)

    def with_anomalies(self, key: Array, parents: Hypotheses, usual: Children) -> Children:
        scales, menu = self._scales(parents, usual), self._menu
        single = self._grown(parents, usual, scales, menu, None)
        is_sampled = isinstance(self.regimes, SampledRegimes)
        if not self.rule.outliers or (self._sensors == 1 and not is_sampled):
            return on_one_axis(single)
        plain = np.flatnonzero(~menu.outliers.any(axis=1))
        changes = jax.tree.map(
            lambda x: jnp.broadcast_to(x[plain], (len(usual.parent), *x[plain].shape)), menu
        )
        innovations = take(single.forecast.innovation, (slice(None), plain))
        log_odds = jax.vmap(lambda memory: self._outlier_log_odds(memory, scales))(usual.memory)
        search = jax.vmap(jax.vmap(likeliest_outliers, (0, None, None)), (0, None, 0))
        sizes, log_proposal = search(innovations, scales.outlier, log_odds), jnp.zeros(())
        if is_sampled:
            sizes, log_proposal = drawn_outliers(key, sizes, log_odds[:, None])
        several = self._grown(parents, usual, scales, changes._replace(outliers=sizes), 0)
        listed = jnp.where(menu.size[plain] > 0, 0, 1) >= jnp.sum(sizes > 0, axis=-1)
        log_weights = jnp.where(listed, IMPOSSIBLE, several.log_weights - log_proposal)
        several = several._replace(log_weights=log_weights)
        return on_one_axis(jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), single, several))

    def simulated(self, key: Array, points: Array, memory: Array) -> tuple[Any, Array, Array]:
        """`Solver.simulate`, for points with their bursts and their counts."""
        (shift, reading), ones = self._units(jnp.mean(points, axis=0)), jnp.ones(self._sensors)
        sized = _sized(reading, ones)
        scales = Scales(_sized(shift, ones[0]), sized, sized, ones, 0 * ones, 0 * ones)
        changes = take(self._menu, ~self._menu.outliers.any(axis=1))

        def one(key: Array, point: Array, memory: Array) -> tuple[Any, Array, Array]:
            change_key, size_key, regime_key, move_key, error_key = jax.random.split(key, 5)
            log_priors = jax.vmap(lambda event: self._prior(memory, event, scales)[0])(changes)
            event = take(
                jax.tree.map(jnp.asarray, changes), jax.random.categorical(change_key, log_priors)
            )
            if self.rule.outliers:
                log_odds = jnp.vstack([0 * ones, self._outlier_log_odds(memory, scales)])
                event = event._replace(outliers=jax.random.categorical(size_key, log_odds, axis=0))
            stage = self._disturbed(
                replace(self.stage, key=regime_key), self._disturbance(event, scales)
            )
            start = stage.before(Gaussian(point, jnp.zeros((len(point), 0)))).mean
            state = stage.transition(start, jax.random.normal(move_key, (stage.noise_size,)))
            y = stage.observation_mean(state) + gaussian_error(
                error_key, stage.observation_noise(state)
            )
            return (state[: len(point)], self._prior(memory, event, scales)[1]), state, y

        paths, states, y = jax.vmap(one)(jax.random.split(key, len(points)), points, memory)
        return paths, self.own_entries(states), y

    def learned(self, memory: Array) -> Diagnostics:
        changes, _, outliers, inliers, _ = self._counts(memory)
        shifts, bursts = jnp.split(changes[_FIRST_SHIFT:] / jnp.sum(changes), [self._shiftable])
        return {
            "outlier_rate": jnp.mean(outliers / (outliers + inliers)),
            "burst_rate": jnp.sum(bursts) * self.rule.bursts,
            "shift_rate": jnp.sum(shifts),
        }

    def findings(self, children: Children, means: Array, weights: Array) -> Diagnostics:
        stage, events = self.stage, children.anomaly
        in_burst = jax.vmap(self._counts)(children.memory).in_burst
        wrong = ((events.outlier > 0) | (in_burst > 0.5)) & stage.observed
        clean = jax.vmap(self._undisturbed.clean_mean)(means)
        errors = jnp.where(wrong, jax.vmap(stage.data_near)(clean) - clean, 0.0)
        shifted, shifts = events.shift > 0, events.shift * means[:, -1:]
        outlier, shift = weights @ wrong, weights @ shifted
        found = {"outlier": weights @ jnp.any(wrong, axis=1), "shift": jnp.sum(shift)}
        return found | {
            "entry_outlier": outlier,
            "entry_shift": shift,
            "outlier_size": weights @ errors / jnp.where(outlier > 0, outlier, 1.0),
            "shift_size": weights @ shifts / jnp.where(shift > 0, shift, 1.0),
            "weight": 1 - jnp.sum(outlier) / jnp.maximum(jnp.sum(stage.observed), 1),
        }

    def _grown(
        self, parents: Hypotheses, usual: Children, scales: Scales, events: Event, axis: int | None
    ) -> Children:
        """Each `usual` child under each event. The events are shared unless they have an `axis`."""

        def grown(child: Children, part: Gaussian, event: Event) -> Children:
            anomaly = self._disturbance(event, scales)
            log_prior, memory = self._prior(child.memory, event, scales)
            return child._replace(
                anomaly=anomaly,
                log_weights=child.log_weights + log_prior,
                memory=memory,
                forecast=self.forecast(parents, part, child.regime, anomaly),
            )

        each = jax.vmap(jax.vmap(grown, (None, None, 0)), (0, 0, axis))
        return each(usual, take(parents.parts, usual.parent), events)

    def _disturbed(self, plain: Stage, anomaly: Disturbance) -> Disturbed:
        return Disturbed(
            plain.layout,
            plain.known,
            plain.key,
            limits=plain.limits,
            plain=plain,
            shiftable=self.rule.shiftable(plain.layout.structure),
            disturbance=anomaly,
        )

    @property
    def _sensors(self) -> int:
        return self.stage.layout.structure.observation_size

    @property
    def _shiftable(self) -> int:
        sites = self.rule.shiftable(self.stage.layout.structure)
        return sum(math.prod(site.distribution.shape) for site in sites)

    @property
    def _first_burst(self) -> int:
        return _FIRST_SHIFT + self._shiftable

    @property
    def _burst_kinds(self) -> np.ndarray:
        """The readings that a burst may strike: each alone, or all at once."""
        return np.vstack([np.eye(self._sensors), np.ones((int(self._sensors > 1), self._sensors))])

    @cached_property
    def _undisturbed(self) -> Disturbed:
        return self._disturbed(in_first_regime(self.stage), self.no_anomaly())

    @cached_property
    def _menu(self) -> Event:
        """Every event with at most one new anomaly. The first has none."""
        count, sizes, rule = self._sensors, range(1, len(SIZES) + 1), self.rule
        none, marks = np.zeros(count, int), np.eye(self._first_burst + len(self._burst_kinds))
        singles = [size * row for row in np.eye(count, dtype=int) for size in sizes]
        events = [
            (marks[change], 0, outliers)
            for change in (_NOTHING, _GOES_ON)[: 1 + rule.bursts]
            for outliers in [none, *singles * rule.outliers]
        ]
        new = marks[_FIRST_SHIFT : None if rule.bursts else self._first_burst]
        events += [(mark, size, none) for mark in new for size in sizes]
        return Event(*map(np.array, zip(*events, strict=True)))

    def _counts(self, memory: Array) -> Counts:
        ends = np.cumsum(
            [self._first_burst + len(self._burst_kinds), 1, self._sensors, self._sensors]
        )
        return Counts(*jnp.split(memory, ends))

    def _units(self, typical: Array) -> tuple[Array, Array]:
        """Those of the shifts and of the readings, near a hypothesis' typical state."""
        found = findings(self.stage.layout.structure)
        linear, near = (
            all(f.departure is not Departure.NONLINEAR for f in found),
            typical[self._sensors :],
        )
        # A linear step's are the same everywhere, and so can leave the time loop.
        return self._undisturbed.units(jnp.zeros_like(near) if linear else near, linear)

    def _scales(self, state: Hypotheses, usual: Children) -> Scales:
        shift, reading = self._units(jnp.exp(state.log_weights) @ state.mean)
        mean, variance = take(usual.forecast[:2], jnp.argmax(usual.log_weights))
        judged = self.stage.observed & jnp.isfinite(variance) & (reading > 0)
        miss = jnp.abs(jnp.where(judged, self._undisturbed.data_near(mean), mean) - mean)
        miss -= _REACH * safe_sqrt(jnp.where(judged, variance, 0.0))
        growth = jnp.maximum(miss / (_REACH * SIZES[-1] * jnp.where(judged, reading, 1.0)), 1.0)
        burst = outlier = _sized(reading, growth)
        suspect = stuck = jnp.zeros_like(growth)
        if (stray := self.stage.stray) is not None:
            suspect += jnp.isinf(variance) & (stray.distance > WILD * reading)
            stuck = suspect * stray.repeated
            size = suspect * jnp.minimum(stray.distance, largest_miss(mean))
            burst, outlier = burst.at[-1].max(stuck * size), outlier.at[-1].max(size)
        return Scales(_sized(shift, jnp.max(growth)), burst, outlier, growth, suspect, stuck)

    def _disturbance(self, event: Event, scales: Scales) -> Disturbance:
        shift, burst = jnp.split(event.change[_FIRST_SHIFT:], [self._shiftable])
        return Disturbance(
            event.change[_GOES_ON],
            shift * _of_size(scales.shift, event.size),
            burst @ self._burst_kinds * _of_size(scales.burst, event.size),
            _of_size(scales.outlier, event.outliers),
        )

    def _outlier_log_odds(self, memory: Array, scales: Scales) -> Float[Array, "sizes p"]:
        counts = self._counts(memory)
        log_odds = jnp.log(counts.outliers / counts.inliers) + _log_share(scales.growth)
        large = jnp.where(scales.suspect > 0, math.log(_SUSPECT_ODDS), log_odds[-1])
        return jnp.where(self.stage.observed, log_odds.at[-1].set(large), IMPOSSIBLE)

    def _prior(self, memory: Array, event: Event, scales: Scales) -> tuple[Array, Array]:
        """An event's log probability, and the counts after it. A gap has no new anomaly."""
        counts, seen, rule = self._counts(memory), self.stage.observed, self.rule
        age, goes_on = jnp.max(counts.in_burst), event.change[_GOES_ON]
        bursting, kinds = jnp.minimum(age, 1), self._burst_kinds
        stays = counts.changes[_GOES_ON] / (counts.changes[_GOES_ON] + counts.bursts_ended[0])
        stays *= bursting * jnp.exp(-jnp.maximum(age - _LONG_BURST, 0) / _FADING)
        possible = jnp.r_[
            True,
            False,
            jnp.full(self._shiftable, jnp.any(seen)),
            jnp.any(kinds * seen, axis=1) & rule.bursts,
        ]
        suspected = _SUSPECT_ODDS * counts.changes[_NOTHING] * jnp.prod(scales.stuck**kinds, axis=1)
        rates = counts.changes.at[self._first_burst :].add(suspected) * possible
        rates = (1 - stays) * rates / jnp.sum(rates) + stays * (np.arange(len(rates)) == _GOES_ON)
        chance = jnp.sum(rates * event.change)
        log_prior = jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1.0)), IMPOSSIBLE)
        growth = jnp.r_[
            1.0,
            1.0,
            jnp.full(self._shiftable, jnp.max(scales.growth)),
            jnp.prod(scales.growth**kinds, axis=1),
        ]
        log_prior += jnp.sum(event.change * _of_size(_log_share(growth), event.size))
        if rule.outliers:
            usual = jnp.log(counts.inliers / (counts.inliers + counts.outliers))
            usual -= scales.suspect * math.log1p(_SUSPECT_ODDS)
            odds = _of_size(self._outlier_log_odds(memory, scales), event.outliers)
            log_prior += jnp.sum(seen * usual + odds)
        outlying = event.outliers > 0
        after = Counts(
            counts.changes + event.change * jnp.any(seen),
            counts.bursts_ended + bursting * (1 - goes_on) * jnp.any(seen),
            counts.outliers + outlying,
            counts.inliers + (seen & ~outlying),
            goes_on * (counts.in_burst + (counts.in_burst > 0.5))
            + event.change[self._first_burst :] @ kinds,
        )
        return jnp.maximum(log_prior, IMPOSSIBLE), jnp.concatenate(after)


def _sized(unit: Array, growth: Array) -> Array:
    return jnp.stack([SIZES[0] * unit, SIZES[1] * unit * growth])


def _log_share(growth: Array) -> Array:
    """The log probability of each size."""
    return jnp.stack([jnp.zeros_like(growth), -jnp.log(growth)]) - math.log(len(SIZES))


def _of_size(rows: Array, size: Any) -> Array:
    """For each entry the row that its size names, and 0 for none."""
    return jnp.where(size == 1, rows[0], jnp.where(size == 2, rows[1], 0.0))
