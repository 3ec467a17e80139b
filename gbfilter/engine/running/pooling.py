"""The jobs behind one result: a single one, or several whose posteriors are pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import outputs, pointwise
from gbfilter.engine.passes.draws import Draws, draw_paths, future_draws, one_step_ahead
from gbfilter.engine.passes.outputs import BySite, Summary
from gbfilter.engine.running.padded_jobs import padded_job, without_padding
from gbfilter.errors import warn
from gbfilter.noise.anomalies import Anomalies
from gbfilter.numerics.circle import nearest_turn
from gbfilter.program.analysis.circular import has_cut
from gbfilter.program.sites import Place, ReadingsWindow, Window
from gbfilter.program.splitting.padding import padded_if_short
from gbfilter.runtime.parallel import in_parallel
from gbfilter.runtime.precision import compute, working_precision


@dataclass(frozen=True)
class PooledRuns:
    """Jobs that differ in their keys or their parameters alone."""

    jobs: tuple[Job, ...]
    first: int = 0
    """The steps before this one are left out."""
    chains: bool = False
    """Whether each job is a chain of its own."""
    shown: np.ndarray | None = None
    """If given, only these steps are kept. The others stand for rows that the data lacks."""
    resumed_forecast: bool = False
    """Whether all the steps lie beyond the data, which an earlier run took in."""

    @property
    def is_forecast(self) -> bool:
        """Whether the kept steps lie beyond the data."""
        return bool(self.first) or self.resumed_forecast

    @property
    def simulates_future(self) -> bool:
        """The filter takes a gap for a step with no anomaly, but the future may hold some."""
        return self.is_forecast and isinstance(self.jobs[0].noise, Anomalies)

    @property
    def static(self) -> frozenset[str]:
        """The kept sites that have no time axis."""
        return frozenset(site.name for site in self.jobs[0].model.origin().layout.sites)

    @cached_property
    def windows(self) -> dict[str, Window]:
        """The steps of each of the step's sites, counted among those that are kept."""
        recording = self.jobs[0].model.structure.recording
        whole = {
            s.name: Window(0, recording.loop.length)
            for s in recording.sites
            if s.place is Place.STEP
        }
        windows = {
            name: Window(self._count_before(start), self._count_before(stop), axis)
            for name, (start, stop, axis) in (whole | dict(recording.windows)).items()
        }
        for name, regrouped in recording.regrouped:
            windows[name] = window = ReadingsWindow(*windows[name])
            window.readings = np.asarray(self.jobs[0].model.inputs[regrouped.table])
        return windows

    def _count_before(self, step: int) -> int:
        """How many of the kept steps come before this one."""
        if self.shown is None:
            return max(step - self.first, 0)
        return int(np.count_nonzero((self.first <= self.shown) & (self.shown < step)))

    def rows(self, start: int = 0, stop: int | None = None) -> Any:
        """An index for the kept steps from `start` to `stop`, among all that were run."""
        if self.shown is None:
            return slice(self.first + start, None if stop is None else self.first + stop)
        return self.shown[self.shown >= self.first][start:stop]

    def summaries(self) -> list[Summary]:
        """Each job's moments over all its steps, with angles on the first job's turn."""
        longer = [padded_job(job) for job in self.jobs]
        first, *rest = (
            found if padded is job else without_padding(found, job)
            for found, padded, job in zip(
                self._each(outputs.summary, longer), longer, self.jobs, strict=True
            )
        )

        def aligned(means: BySite, centres: BySite) -> BySite:
            return {name: self.near(name, x, centres[name]) for name, x in means.items()}

        return [first] + [
            own._replace(
                mean=aligned(own.mean, first.mean),
                predicted_mean=aligned(own.predicted_mean, first.predicted_mean),
            )
            for own in rest
        ]

    def has_angles(self, name: str) -> bool:
        """Whether any entry of a site may be an angle."""
        return self._periods.get(name) is not None

    def near(self, name: str, values: Any, centres: Any) -> Any:
        """A site's values, time first, with each angle within half a turn of its centre."""
        if not self.has_angles(name):
            return values
        periods = self._periods[name]
        shape = (-1, len(periods))
        with working_precision():
            moved = nearest_turn(values.reshape(shape), centres.reshape(shape), periods)
            return np.asarray(moved).reshape(values.shape)

    @cached_property
    def _periods(self) -> BySite:
        model = self.jobs[0].model
        sites = model.structure.recording.sites
        if not any(has_cut(model.structure, var) for s in sites for var in (s.value, *s.params)):
            return {}
        with working_precision():
            return {
                site.name: stage.periods(site)
                for stage in (model.origin(), model.first_stage())
                for site in stage.layout.sites + stage.layout.observations
            }

    def pooled(self, summaries: Sequence[Summary]) -> Summary:
        """The moments of the jobs' equal mixture."""
        parts = [self._cut_summary(summary) for summary in summaries]
        if len(parts) == 1:
            return parts[0]
        all_ = jax.tree.map(lambda *x: np.stack(x), *parts)
        diagnostics = {name: x.mean(0) for name, x in all_.diagnostics.items()}
        diagnostics["log_predictive"] = _pooled_scores(all_.diagnostics["log_predictive"])
        return Summary(
            *_mixture(all_.mean, all_.std),
            {},
            *_mixture(all_.predicted_mean, all_.predicted_std),
            parts[0].observed,
            parts[0].checksum,
            diagnostics,
            diagnostics["log_predictive"].sum(),
        )

    def covariance(self, name: str) -> Any:
        """The covariance of a site."""
        found = [
            self.cut({name: x}, move=False)[name]
            for x in self._each(outputs.covariance, self.jobs, name=name)
        ]
        if len(found) == 1:
            return found[0]
        means = np.stack([self.cut(summary.mean, move=False)[name] for summary in self.summaries()])
        return _mixture_covariance(means, np.stack(found))

    def averaged(self, fn: Any, **static: Any) -> BySite:
        """The mean over the jobs of a compiled function that gives arrays by site."""
        found = [self.cut(sites) for sites in self._each(fn, self.jobs, **static)]
        return jax.tree.map(lambda *x: np.mean(x, axis=0), *found)

    def draws(self, count: int, scored: bool = False) -> Draws:
        """`count` draws for each chain, on two leading axes. Those of a forecast are paths.

        Unless the jobs are chains, their independent draws make two, so that R-hat is defined.
        If `scored`, they come with the observations' log densities.
        """
        jobs = self.jobs
        if self.is_forecast and jobs[0].solver.can_smooth:
            jobs = tuple(replace(job, smoothing=True) for job in jobs)
        elif self.is_forecast:
            warn(f"{jobs[0].solver} does not smooth, so these draws are not joint paths.")
        first = self.first if self.simulates_future else None
        each = count if self.chains else -(-2 * count // len(jobs))
        names = pointwise.scored_sites(jobs[0], each * len(jobs)) if scored else frozenset()
        parts = self._each(draw_paths, jobs, count=each, scored=names, first=first)
        cut = [[self.cut(sites, axis=1) for sites in part[:3]] for part in parts]

        def join(*arrays: np.ndarray) -> np.ndarray:
            if self.chains:
                return np.stack(arrays)
            shape, order = (
                arrays[0].shape[1:],
                np.random.default_rng(0).permutation(each * len(jobs)),
            )
            return np.concatenate(arrays)[order[: 2 * count]].reshape(2, count, *shape)

        return Draws(*jax.tree.map(join, *cut))

    def one_step_ahead(self, count: int) -> BySite:
        """About `count` draws of each observed site given the earlier steps, on a first axis."""
        parts = self._each(one_step_ahead, self.jobs, count=-(-count // len(self.jobs)))
        return jax.tree.map(lambda *x: np.concatenate(x), *(self.cut(x, axis=1) for x in parts))

    def future(self, count: int) -> BySite:
        """About `count` simulations of each site of the step, in code that many lengths share."""
        length, first = self.jobs[0].model.length, np.int32(self.first)
        with working_precision():
            jobs = [
                replace(job, model=padded_if_short(job.model), steps=first) for job in self.jobs
            ]
        parts = self._each(
            future_draws, jobs, count=-(-count // len(jobs)), steps=length - self.first
        )

        def among_all_steps(*arrays: np.ndarray) -> np.ndarray:
            draws = np.concatenate(arrays)
            whole = np.zeros((len(draws), length, *draws.shape[2:]), draws.dtype)
            whole[:, first:] = draws
            return whole

        return self.cut(jax.tree.map(among_all_steps, *parts), axis=1)

    def _each(self, fn: Any, jobs: Sequence[Job], **static: Any) -> list[Any]:
        if len(jobs) == 1 or inside_transformation():
            return [compute(fn, job, **static) for job in jobs]
        return in_parallel(fn, [(job,) for job in jobs], **static)

    def cut(self, sites: BySite, axis: int = 0, move: bool = True) -> BySite:
        """Trim each site to its own steps. With `move`, put time where the program has it."""
        found, windows = {}, self.windows
        for name, array in sites.items():
            if (window := windows.get(name)) is None:
                found[name] = array
            elif window.stop > window.start:
                rows = self.rows(window.start, window.stop)
                array = array[
                    (*axis * [slice(None)], window.start if window.axis is None else rows)
                ]
                if isinstance(window, ReadingsWindow):
                    array = self._by_reading(name, window, array, axis)
                found[name] = _moved(array, axis, axis + (window.axis or 0) * move)
        return found

    def _by_reading(self, name: str, window: ReadingsWindow, array: Any, axis: int) -> Any:
        """A table with its steps on `axis`, as the program's readings in their own order."""
        model = self.jobs[0].model
        site = next(site for site in model.structure.recording.sites if site.name == name)
        steps, slots = np.nonzero(window.readings >= 0)
        order = np.argsort(window.readings[steps, slots])
        # A covariance has the site's axes twice.
        own = range(axis + 1 + (window.axis or 0), array.ndim, len(model.layout.shape(site.value)))
        rest = [other for other in range(array.ndim) if other not in (axis, *own)]
        array = array.transpose(axis, *own, *rest)[steps[order], *len(own) * [slots[order]]]
        return _moved(array, 0, axis)

    def _cut_summary(self, summary: Summary) -> Summary:
        whole = not self.first and self.shown is None
        recording = self.jobs[0].model.structure.recording
        if whole and not (recording.windows or recording.regrouped):
            return summary
        *sites, checksum, diagnostics, total, end = summary
        cut: Any = [self.cut(part, move=part is not summary.cov) for part in sites]
        diagnostics = {name: x[self.rows()] for name, x in diagnostics.items()}
        if self.first:
            total = diagnostics["log_predictive"].sum()
        return Summary._make([*cut, checksum, diagnostics, total, end])


def _mixture(means: BySite, stds: BySite) -> tuple[BySite, BySite]:
    spread = {name: np.sqrt(np.mean(stds[name] ** 2, 0) + x.var(0)) for name, x in means.items()}
    return {name: x.mean(0) for name, x in means.items()}, spread


def _mixture_covariance(means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    site_axes = covariances.ndim - means.ndim
    anomalies = (means - means.mean(0)).reshape(*means.shape[: means.ndim - site_axes], -1)
    between = anomalies[..., :, None] * anomalies[..., None, :]
    return np.mean(covariances + between.reshape(covariances.shape), axis=0)


def _pooled_scores(scores: np.ndarray) -> np.ndarray:
    """The log of each step's mean predictive density."""
    return np.logaddexp.reduce(scores, axis=0) - np.log(len(scores))


def _moved(array: Any, source: int, target: int) -> Any:
    if source == target:
        return array
    order = [axis for axis in range(array.ndim) if axis != source]
    return array.transpose(*order[:target], source, *order[target:])
