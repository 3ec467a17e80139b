"""Forecasts from every origin in the data, with their scores."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtr, ndtri

from gbfilter.data.arguments import Arguments
from gbfilter.data.time_index import label_steps
from gbfilter.diagnostics.plotting import plots
from gbfilter.diagnostics.results.named import Named
from gbfilter.diagnostics.results.quantiles import gaussian_forecasts
from gbfilter.diagnostics.results.record import entries_of
from gbfilter.engine.checks.finished_run import review
from gbfilter.engine.passes import look_ahead
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.running.one_series import run_summary
from gbfilter.engine.running.padded_jobs import padded_job
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.errors import ModelError, quoted, require_count, suggest
from gbfilter.program.splitting.long_format import extendable
from gbfilter.runtime.memory import check_horizon
from gbfilter.runtime.precision import compute, working_precision

# The numbers to simulate in all, for forecasts that are not Gaussian.
_ALL_DRAWS = 20_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `Filter.backtest` returns. Each array has an axis for the origin, then the horizon.

    Attributes:
        observed: The observation that each forecast is of, or NaN.
        time: The origins' labels.
        mean: The forecasts' means, by observed site. `mean["y"][t, h]` is for step `t + 1 + h`,
            given steps 0 to `t`. Beyond the data it is NaN if the model has covariates.
        std: Their standard deviations.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level)
        >>> backtest = flt.backtest(jax.random.key(0), 3, [1.0, 2.0, 1.5, 2.5])
        >>> backtest.observed["y"][0]
        array([2. , 1.5, 2.5])
    """

    mean: Named
    std: Named
    observed: Named
    time: pd.Index
    _simulated: tuple[Named, ...] = ()
    """From draws: the shares below and not above each observation, and the CRPS."""

    def scores(self, site: str | None = None, *, skip: int = 0, prob: float = 0.9) -> pd.DataFrame:
        """A row for each horizon.

        `cover` and `crps` come from the forecast's own distribution, by simulation if that is not
        Gaussian. `log_score` is that of the Gaussian with its moments.

        Args:
            site: The observed site, if there are several. Its entries are scored together.
            skip: Leave out this many first origins, at which the filter knows little.
            prob: The probability of the interval whose `cover` is counted.

        Returns:
            `rmse`, `mae` and `crps`, for which less is better; `log_score`, the mean log density;
            `cover`; and the `count` of forecasts that have a reading and a finite spread.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> backtest = flt.backtest(jax.random.key(0), 2, [0.0] * 9)
            >>> backtest.scores()["count"].to_dict()
            {1: 8, 2: 7}
        """
        if require_count("Backtest.scores", "skip", skip, least=0) >= len(self.time):
            raise ValueError(
                f"`skip` is {skip}, which leaves none of the {len(self.time)} origins."
            )
        arrays, rows = np.stack(self._of(site))[:, skip:], []
        for mean, std, data, *simulated in np.moveaxis(arrays, 2, 0):
            usable = np.isfinite(data - mean + std)
            parts = (x[usable] for x in (data - mean, std, *simulated))
            rows.append(_scores(plots.band_levels(prob), *parts))
        columns = ["rmse", "mae", "crps", "log_score", "cover", "count"]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="horizon"), columns)

    def to_frame(self) -> pd.DataFrame:
        """A row for each origin and horizon, with each observed entry and its forecast.

        Examples:
            >>> import jax, gbfilter as gb
            >>> backtest = gb.Filter(gb.models.local_level).backtest(jax.random.key(0), 2, [5, 5])
            >>> list(backtest.to_frame().columns)
            ['y', 'y_predicted_mean', 'y_predicted_std']
        """
        sources = {"": self.observed, "_predicted_mean": self.mean, "_predicted_std": self.std}
        columns = {
            label + suffix: x
            for suffix, arrays in sources.items()
            for label, x in entries_of({k: x.reshape(-1, *x.shape[2:]) for k, x in arrays.items()})
        }
        horizons = pd.RangeIndex(1, next(iter(self.mean.values())).shape[1] + 1, name="horizon")
        return pd.DataFrame(columns, pd.MultiIndex.from_product([self.time, horizons]))

    def plot(
        self, site: str | None = None, *, entry: int = 0, skip: int = 0, ax: Any = None
    ) -> Any:
        """Draw some forecasts over the data, and below them the error by horizon.

        Args:
            site: The observed site, if there are several.
            entry: The entry of the flattened site whose forecasts are drawn.
            skip: Leave out this many first origins.
            ax: Two axes to draw on.

        Returns:
            The two axes.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> backtest = flt.backtest(jax.random.key(0), 3, [1.0, 2.0, 1.5, 2.5])
            >>> len(backtest.plot())
            2
        """
        scores = self.scores(site, skip=skip)
        mean, std, data = (x[:, :, entry] for x in self._of(site)[:3])
        (paths, errors), time, steps = _two_panels(ax), plots.plottable(self.time), mean.shape[1]
        paths.plot(time[1:], data[:-1, 0], ".", color=plots.GREY, markersize=3, label="data")
        origins = [t for t in range(skip, len(time) - steps) if np.isfinite(std[t]).all()]
        for number, origin in enumerate(origins[:: -max(steps, len(origins) // 25)]):
            ahead = time[origin + 1 : origin + 1 + steps]
            low, high = mean[origin] + ndtri(plots.band_levels(0.9))[:, None] * std[origin]
            label = None if number else "forecasts, with Gaussian 90% bands"
            paths.plot(
                ahead, mean[origin], color=plots.BLUE, marker="." * (steps == 1), label=label
            )
            plots.draw_band(paths, ahead, low, high, color=plots.BLUE)
        plots.label_time(paths, self.time)
        scores[["rmse", "mae", "crps"]].plot(ax=errors, marker=".", ylim=0)
        paths.legend(fontsize="small")
        return np.array([paths, errors])

    def _of(self, site: str | None) -> list[np.ndarray]:
        if site is None and len(self.mean) == 1:
            (site,) = self.mean
        if site is None or site not in self.mean:
            raise ValueError(f"Name one of the observed sites. {suggest(str(site), self.mean)}")
        arrays = (x[site] for x in (self.mean, self.std, self.observed, *self._simulated))
        return [x.reshape(*x.shape[:2], -1) for x in arrays]

    def __repr__(self) -> str:
        steps = next(iter(self.mean.values())).shape[1]
        return f"<Backtest of {quoted(self.mean)}: {len(self.time):,} origins, {steps} steps ahead>"


def _two_panels(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import

        ax = plt.subplots(2, figsize=(9, 6), height_ratios=(2, 1), layout="constrained")[1]
    return plots.panels(ax, 2)


def _scores(
    levels: np.ndarray, error: np.ndarray, std: np.ndarray, *simulated: np.ndarray
) -> tuple[Any, ...]:
    if not len(error):
        return (*[np.nan] * 5, 0)
    white = error / std
    log_density = -(white**2 + np.log(2 * np.pi)) / 2
    crps = std * (white * (2 * ndtr(white) - 1) + 2 * np.exp(log_density) - np.pi**-0.5)
    below, not_above, crps = simulated or (ndtr(white), ndtr(white), crps)
    inside = (not_above >= levels[0]) & (below < levels[1])
    terms = np.abs(error), crps, log_density - np.log(std), inside
    return np.sqrt(np.mean(error**2)), *map(np.mean, terms), len(error)


def backtest(setup: Setup, key: Array, steps: int, arguments: Arguments) -> Backtest:
    """See `Filter.backtest`."""
    with working_precision():
        job = replace(setup, unseen_feedback=True).job(key, arguments, record=False)
    structure = extendable(job.model, "backtest").structure
    if names := quoted(site.name for site in structure.also_inputs):
        raise ModelError(
            f"The step reads the data of {names} as an input, so a forecast would see its own "
            "future. Write the recursion with NumPyro's `scan`, and take lags from the carry, by "
            "feeding back the value that `numpyro.sample` returns."
        )
    check_horizon(steps, 3 * job.model.length * structure.observation_size)
    # A power of 2, so that series of many lengths share compiled code.
    share = _ALL_DRAWS / (
        job.model.length
        * steps
        * max(structure.observation_size, job.model.layout.size(job.model.layout.state))
    )
    count = 2 ** int(np.clip(np.log2(share), 7, 10))
    is_gaussian = gaussian_forecasts(job) >= {
        s.name for s in structure.observations if not s.is_factor
    }
    has_angles = any(map(PooledRuns((job,)).has_angles, structure.observed_names))
    count = 0 if is_gaussian or has_angles else count
    found = compute(look_ahead.forecasts, padded_job(job), steps=steps, count=count)
    means, stds, data, simulated = jax.tree.map(lambda x: x[: job.model.length], found)
    if not all(np.isfinite(x[:-1, 0]).all() for x in means.values()):
        review(job, run_summary(job, False)[0])  # to say where it went wrong
    time, shown = label_steps(arguments.labelled, data, job.model.length)
    runs, ahead = (
        PooledRuns((job,), shown=shown),
        np.arange(job.model.length)[:, None] + np.arange(1, steps + 1),
    )
    targets = {
        name: np.concatenate([x, np.full((steps, *x.shape[1:]), np.nan)])[ahead]
        for name, x in data.items()
    }
    mean, std, observed, *judged = (
        Named({name: x[runs.rows()] for name, x in part.items()})
        for part in (means, stds, targets, *simulated)
    )
    return Backtest(mean, std, observed, time, tuple(judged))
