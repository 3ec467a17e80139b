"""What a filter returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from gbfilter.diagnostics.checks import residuals as residual_checks
from gbfilter.diagnostics.plotting import plots
from gbfilter.diagnostics.results import events, export
from gbfilter.diagnostics.results.named import Named
from gbfilter.diagnostics.results.quantiles import (
    checked_levels,
    draws_of,
    of_draws,
    of_gaussians,
    source_of,
)
from gbfilter.diagnostics.results.record import Record
from gbfilter.engine.passes import left_out, look_ahead, pointwise, regimes
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.engine.state import State
from gbfilter.errors import quoted, require_count, warn
from gbfilter.program.sites import Kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS_OF_ANGLES = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """The posterior of each site, under the model's own names and in its own shapes.

    Attributes:
        observed: The data of each observed site, with NaN where it is missing.
        log_likelihood: The sum of the one-step log predictive densities.
        diagnostics: Arrays over time: `"log_predictive"`, `"weight"`, and the solver's own.
        time: The data's index, or the step numbers.
        mean: The posterior mean of each latent and deterministic site, by name. `smooth` adds each
            observed site that has a gap, or that `keep` names.
        std: The posterior standard deviations of the same sites.
        predicted_mean: The mean of each site of the step, observed ones too, given only the earlier
            steps.
        predicted_std: The standard deviations of those predictions.

    Examples:
        >>> import jax, gbfilter as gb
        >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, None, 5.3])
        >>> result.mean["level"].round(1), result.std["level"].round(1)
        (array([5. , 5. , 5.2]), array([1. , 1. , 0.7]))
    """

    _covariances: dict[str, Any] = field(default_factory=dict)
    _runs: PooledRuns | None = None
    _state: State | None = None
    _entry_labels: events.EntryLabels | None = None
    _ranked: frozenset[str] = frozenset()
    """The observed sites that are not Gaussian with a known spread."""
    _lag_terms: int = 0
    """How many autoregressive and moving-average terms of each series came from a fit."""
    _gaussians: Mapping[str, Any] | None = None
    """For a forecast that mixes Gaussians, their means and standard deviations, by site."""
    _gaussian_forecasts: frozenset[str] = frozenset()

    @property
    def state(self) -> State:
        """Where the run stopped, for `Filter.resume` and `save`.

        Raises:
            AttributeError: If this is a forecast or a reference, which has no state.

        Examples:
            >>> import jax, gbfilter as gb
            >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, None, 5.3])
            >>> result.state.steps
            3
        """
        if self._state is None:
            raise AttributeError(
                "A forecast or a reference has no state. Use that of `Filter.run`."
            )
        return self._state

    def cov(self, site: str) -> Any:
        """The posterior covariance of a site's entries at each step.

        For a site of more than 16 entries, or a very long series, this runs the filter again.

        Args:
            site: The name of a site in `mean`.

        Returns:
            An array of shape `(steps, *shape, *shape)`. A static site has no axis for the steps.

        Raises:
            KeyError: If the result does not hold the site.

        Examples:
            >>> import jax, gbfilter as gb
            >>> result = gb.Filter(gb.models.constant_velocity).run(jax.random.key(0), [[1.0, 1.0]])
            >>> result.cov("x").shape
            (1, 4, 4)
        """
        std = self.std[site]
        if site in self._covariances:
            return self._covariances[site]
        window = self._windows.get(site)
        timed = window is not None and window.axis is not None
        std = std.swapaxes(0, window.axis) if window and window.axis else std
        shape = std.shape[timed:]
        if np.prod(shape) == 1:
            return (std**2).reshape(std.shape + shape)
        return self._replay("cov").covariance(site)

    def quantile(self, site: str, q: Any) -> np.ndarray:
        """A site's quantiles, from its own distribution, which need not be Gaussian.

        They are those of the distribution behind `mean` and `std`. For an observed site that `mean`
        does not hold, they are those of its forecast one step ahead. Unless that distribution is
        Gaussian, the filter runs again to draw from it.

        Args:
            site: The name of a site.
            q: A probability, or a list of them.

        Returns:
            An array with the axis of `q` first, and then the site's own. For counts it holds
            counts.

        Raises:
            KeyError: If the result does not hold the site.

        Examples:
            >>> import jax, gbfilter as gb
            >>> ahead = gb.Filter(gb.models.local_level).forecast(jax.random.key(0), 3, [5.1, 4.8])
            >>> ahead.quantile("y", [0.05, 0.95]).shape
            (2, 3)
        """
        is_ahead = site in self.observed and site not in self.mean
        return self._quantiles(checked_levels(q), [(site, is_ahead)])[0]

    def _quantiles(
        self, levels: np.ndarray, wanted: Sequence[tuple[str, bool]]
    ) -> list[np.ndarray]:
        """Those of some sites, each one step ahead or not. They share their draws."""
        draws = cache(lambda source: draws_of(self._replay("quantile"), source))

        def of_site(site: str, is_ahead: bool) -> np.ndarray:
            mean = (self.predicted_mean if is_ahead else self.mean)[site]
            if self._gaussians and site in self._gaussians:
                return of_gaussians(self._gaussians[site][0], self._gaussians[site][1], levels)
            if site in self._gaussian | self._gaussian_forecasts:
                return self._gaussian_quantiles(levels, site, is_ahead)
            runs = self._replay("quantile")
            own = draws(source_of(runs, site, is_ahead))[site]
            if runs.has_angles(site):
                own = np.stack([runs.near(site, x, mean) for x in own[:_DRAWS_OF_ANGLES]])
            if is_ahead or site not in self.observed:
                return of_draws(own, levels)
            return np.where(np.isnan(self.observed[site]), of_draws(own, levels), mean)

        return [of_site(*pair) for pair in wanted]

    @cached_property
    def residuals(self) -> Named:
        """Each observed site's one-step residuals, which are standard normal if the model holds.

        They are the forecast's errors in its standard deviations. For a site that is not Gaussian
        they are quantile residuals, from draws, and so at most about 4. They are NaN at a gap, and
        while a diffuse start leaves the forecast undetermined.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> flt.run(jax.random.key(0), [0.0, None, 0.0]).residuals["y"]
            array([ 0., nan,  0.])
        """
        found, runs = Named(), self._runs
        for name, data in self.observed.items():
            mean, std = self.predicted_mean[name], self.predicted_std[name]
            data = data if runs is None else runs.near(name, data, mean)
            with np.errstate(all="ignore"):
                found[name] = np.where(np.isfinite(std) & (std > 0), (data - mean) / std, np.nan)
        if ranked := self._ranked.intersection(found):
            runs = self._replay("residuals")
            first = replace(runs, jobs=(replace(runs.jobs[0], smoothing=False),))
            quantiles = first.averaged(look_ahead.quantile_residuals)
            found.update({name: quantiles[name] for name in ranked})
        return found

    def check(
        self, lags: int | None = None, *, fitted: int | None = None, trim: float = np.inf
    ) -> pd.DataFrame:
        """Test the `residuals` of each observed entry. A small p-value speaks against the model.

        Args:
            lags: How many the test of autocorrelation covers; by default 10, or fewer if short,
                but at least 3 more than `fitted`.
            fitted: How many autoregressive and moving-average terms were fitted to this data. Each
                takes a degree of freedom from that test. By default they are counted if `params`
                is what `MAP` returned for `sarimax` or `varmax`, and otherwise there are none.
            trim: Leave out the residuals whose size exceeds this. Use 4 on data with outliers, even
                under a robust filter: one large residual hides any autocorrelation in the others.

        Returns:
            A `statistic` and a `p_value` for Ljung and Box's test of `"autocorrelation"`, Jarque
            and Bera's of `"normality"`, and the ratio of the last third's variance to the first's
            for `"changing variance"`.

        Examples:
            >>> import jax, gbfilter as gb
            >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [1.0, -1.0] * 20)
            >>> bool(result.check().loc[("y", "autocorrelation"), "p_value"] < 0.001)
            True
        """
        lags = None if lags is None else require_count("check", "lags", lags)
        fitted = self._lag_terms if fitted is None else fitted
        if isinstance(fitted, bool) or not isinstance(fitted, int | np.integer) or fitted < 0:
            raise ValueError(f"`fitted` must be a number of terms, 0 or more; got {fitted!r}.")
        if not trim > 0:
            raise ValueError(
                f"`trim` must be a positive number of standard deviations; got {trim}."
            )
        entries = [x for name in self.residuals for x in self._entries(self.residuals, name)]
        return residual_checks.check(entries, lags, fitted, trim)

    def plot_residuals(self, site: str | None = None, *, entry: int = 0, ax: Any = None) -> Any:
        """Draw the `residuals` over time, their histogram, quantiles and autocorrelations.

        Args:
            site: An observed site; by default the first.
            entry: Which entry of the flattened site.
            ax: Four axes to draw on.

        Returns:
            The four axes, as a 2 by 2 array.

        Examples:
            >>> import jax, gbfilter as gb
            >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [1.0, -1.0] * 20)
            >>> result.plot_residuals().shape
            (2, 2)
        """
        site = next(iter(self.observed), "") if site is None else site
        self.residuals[site]  # raises with a suggestion if there is no such site
        return residual_checks.plot(*self._entries(self.residuals, site)[entry], self.time, ax)

    def probabilities(self, site: str) -> np.ndarray:
        """The probability of each value of a discrete latent site, as filtered or as smoothed.

        Args:
            site: A site that takes few values, such as a `Categorical`.

        Returns:
            An array with the site's own shape, and then an axis for its values from the least.

        Raises:
            ValueError: If the site is not discrete and latent.

        Examples:
            >>> import jax, numpyro, numpyro.distributions as dist, gbfilter as gb
            >>> from numpyro.contrib.control_flow import scan
            >>> def model(y):
            ...     def step(_, y_t):
            ...         on = numpyro.sample("on", dist.Bernoulli(0.5))
            ...         numpyro.sample("y", dist.Normal(on), obs=y_t)
            ...         return None, None
            ...     scan(step, None, y)
            >>> gb.Filter(model).run(jax.random.key(0), [0.5]).probabilities("on")
            array([[0.5, 0.5]])
        """
        self.mean[site]  # raises with the reason if the result does not hold it
        runs = self._replay("probabilities")
        (found,) = (s for s in runs.jobs[0].model.structure.recording.sites if s.name == site)
        if found.kind is not Kind.LATENT or found.distribution.support is None:
            raise ValueError(f"{site!r} is no latent site with a short list of values. Use `mean`.")
        return runs.averaged(regimes.probabilities, name=site)[site]

    def anomalies(self, threshold: float = 0.5) -> pd.DataFrame:
        """The outliers and shifts that `noise=gb.Anomalies()` found, given all of this data.

        Only later readings tell an outlier from a shift, so a result of `run` is smoothed first.

        Args:
            threshold: List the events whose probability is above this.

        Returns:
            A row for each event, indexed by time. Its `kind` is `"outlier"`, as is each reading of
            a burst, or `"shift"`. `site` names the entry, and `size` is the reading's error or the
            site's jump. A shift whose date is uncertain stands at the likeliest one, with the
            `probability` that it happened then or nearby.

        Raises:
            ValueError: If the filter did not have `noise=gb.Anomalies()`.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level, noise=gb.Anomalies())
            >>> flt.smooth(jax.random.key(0), [0.0, 0.0, 30.0, 0.0, 0.0]).anomalies().round()
                  kind site  probability  size
            2  outlier    y          1.0  30.0
        """
        if not (isinstance(threshold, float) and 0 < threshold < 1):
            raise ValueError(f"`threshold` must be between 0 and 1; got {threshold!r}.")
        found = self._events(threshold)
        return found.set_axis(self.time[found.index])

    def _events(self, threshold: float = 0.5) -> pd.DataFrame:
        if self._entry_labels is None:
            raise ValueError(
                "This filter did not look for anomalies. Use `gb.Filter(model, "
                "noise=gb.Anomalies())`."
            )
        diagnostics: Any = self.diagnostics
        if self._kind == "filtered":
            runs = self._replay("anomalies")
            runs = replace(runs, jobs=tuple(replace(job, smoothing=True) for job in runs.jobs))
            diagnostics = runs.pooled(runs.summaries()).diagnostics
        return events.list_events(diagnostics, self._entry_labels, threshold)

    def to_frame(self, quantiles: Any = ()) -> pd.DataFrame:
        """Put the result in a pandas table.

        Args:
            quantiles: Probabilities, each of which adds columns such as `level_q0.05` and
                `y_predicted_q0.05`.

        Returns:
            A row for each step, with columns such as `level_mean`, `x[0]_std`, `y` and `weight`.

        Examples:
            >>> import jax, gbfilter as gb
            >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, None, 5.3])
            >>> result.to_frame()[["y", "level_mean"]].round(1)
                 y  level_mean
            0  5.1         5.0
            1  NaN         5.0
            2  5.3         5.2
        """
        frame, levels = export.to_frame(self), np.ravel(checked_levels(quantiles))
        timed = [site for site in self.mean if site in self._windows]
        wanted = [
            (site, False) for site in timed if site not in self.observed or self._kind == "smoothed"
        ]
        wanted += [(site, True) for site in self.observed]
        found: Any = self._quantiles(levels, wanted) if len(levels) else [()] * len(wanted)
        columns = {
            f"{label}{'_predicted' * is_ahead}_q{level:g}": x
            for (site, is_ahead), arrays in zip(wanted, found, strict=True)
            for level, array in zip(levels, arrays, strict=True)
            for label, x in self._entries({site: array}, site)
        }
        return pd.concat([frame, pd.DataFrame(columns, frame.index)], axis=1) if columns else frame

    def to_arviz(self, num_draws: int = 1000) -> Any:
        """Draw from the posterior, and put the draws and the data in ArviZ's container.

        Draws from `smooth` are joint paths. Those from `run` come from each step's own posterior,
        and are not paths.

        Args:
            num_draws: The number of independent draws in each of two chains.

        Returns:
            A `DataTree`, or before ArviZ 1.0 an `InferenceData`. Its group `log_likelihood` is for
            `az.loo`, and its group `diagnostics` holds this result's `diagnostics`.

        Raises:
            ValueError: If the result was pickled, since the draws need another run of the filter.

        Examples:
            >>> import jax, gbfilter as gb
            >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, None, 5.3])
            >>> result.to_arviz(100).posterior["level"].shape
            (2, 100, 3)
        """
        if not isinstance(num_draws, int | np.integer) or num_draws < 1:
            raise ValueError(f"`num_draws` must be a positive integer; got {num_draws!r}.")
        runs, scored = self._replay("to_arviz"), self._kind != "forecast"
        job = runs.jobs[0]
        if scored and (names := left_out.given_the_past_only(job, pointwise.scored_sites(job, 1))):
            warn(
                f"The model feeds {quoted(sorted(names))} back and is not linear and Gaussian, so "
                "`log_likelihood` is given the earlier readings only. `az.loo` then scores "
                "forecasts one step ahead, and cannot be compared with that of a model with no "
                'feedback. Compare the sums of `diagnostics["log_predictive"]` instead.'
            )
        return export.to_arviz(self, runs.draws(num_draws, scored))

    def plot(
        self,
        site: str | None = None,
        *,
        entries: Any = None,
        data: str | bool | None = None,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Axes | np.ndarray":
        """Draw a site's mean and band over the data, with distrusted observations marked.

        Under `Anomalies`, outliers are marked with crosses and shifts with vertical lines.

        Args:
            site: A site of the step; an observed one is drawn one step ahead. By default, the site
                that follows the data most closely, or else the observation itself.
            entries: Which entries of the flattened site get a panel; by default the first six.
            data: The observed site to draw behind it, or `False`. By default each panel shows the
                series, if any, that its entry follows.
            prob: The probability of the band, whose ends are the site's own `quantile`s.
            ax: The axes to draw on, one for each panel.

        Returns:
            The axes, or an array of them if there are several panels.

        Examples:
            >>> import jax, gbfilter as gb
            >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, None, 5.3])
            >>> ax = result.plot("level", data="y")
            >>> title = ax.set_title("A level and its 90% band")
        """
        known = self._entry_labels is not None and (self._runs or self._kind == "smoothed")
        band = partial(self._band, plots.band_levels(prob))
        return plots.plot_site(
            self, site, entries, data, prob, band, ax, self._events() if known else None
        )

    def _band(self, levels: np.ndarray, site: str, is_ahead: bool) -> np.ndarray:
        """A site's quantiles; or, if this result was pickled, those of a Gaussian like it."""
        if self._runs is not None:
            return self._quantiles(levels, [(site, is_ahead)])[0]
        return self._gaussian_quantiles(levels, site, is_ahead)

    def _gaussian_quantiles(self, levels: np.ndarray, site: str, is_ahead: bool) -> np.ndarray:
        moments = (self.predicted_mean, self.predicted_std) if is_ahead else (self.mean, self.std)
        mean, std = (np.asarray(x[site])[None] for x in moments)
        return of_gaussians(mean, std, levels)

    def plot_noise(self, *, entries: Any = None, ax: Any = None) -> "Axes":
        """Draw what a noise rule or a divergence concluded about the sensor over time.

        That is the learned standard deviation, the probability of an outlier, or else the weight of
        each observation. Under `LearnedMixture` it is the learned density, over a histogram of the
        errors.

        Args:
            entries: Which observed entries get a line; by default the first six, or all together
                for a density.
            ax: The axes to draw on.

        Returns:
            The axes.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level, divergence="robust")
            >>> ax = flt.run(jax.random.key(0), [5.1, 4.8, 5.3, 90.0]).plot_noise()
        """
        return plots.plot_noise(self, entries, ax)

    def _replay(self, method: str) -> PooledRuns:
        """Draws and large covariances are recomputed from the same key, and not stored."""
        if self._runs is None:
            raise ValueError(
                f"This Result was pickled or returned from a JAX transformation, so it holds only "
                f"its moments. Call `{method}` before that, or run the filter again."
            )
        return self._runs

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, _runs=None))

    def __repr__(self) -> str:
        score = self.log_likelihood
        shown = f"{score:.6g}" if isinstance(score, np.floating) else str(score)
        sites = ", ".join(f"{name}{list(x.shape) or ''}" for name, x in self.mean.items())
        return (
            f"<{type(self).__name__}: {len(self.time):,} steps {self._kind} by "
            f"{self._method}\n  sites: {sites or 'none'}\n  log_likelihood: {shown}>"
        )


_ARRAYS = (
    *("mean", "std", "predicted_mean", "predicted_std", "observed", "log_likelihood"),
    *("diagnostics", "_covariances", "_checksum", "_state", "_gaussians"),
)


def _flatten(result: Result) -> tuple[list[Any], Result]:
    shell = replace(result, _runs=None, **dict.fromkeys(_ARRAYS))  # type: ignore[arg-type]
    return [getattr(result, name) for name in _ARRAYS], shell


jax.tree_util.register_pytree_node(
    Result,
    _flatten,
    lambda shell, arrays: replace(shell, **dict(zip(_ARRAYS, arrays, strict=True))),
)
