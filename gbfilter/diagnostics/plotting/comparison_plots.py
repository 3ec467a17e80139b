"""Draw several results, or several divergences, together."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy.special import ndtr

from gbfilter.data.arguments import convert_call
from gbfilter.diagnostics.accuracy import comparison
from gbfilter.diagnostics.accuracy.comparison import Results
from gbfilter.diagnostics.plotting import plots
from gbfilter.diagnostics.results.result import Result
from gbfilter.divergences import KL, resolve
from gbfilter.engine.passes import outputs
from gbfilter.engine.planning.setup import Setup
from gbfilter.noise.base import NoiseRule
from gbfilter.runtime.precision import compute, working_precision
from gbfilter.solvers.base import Scoring


def plot_compare(
    results: Results,
    reference: Result | None = None,
    truth: Any = None,
    *,
    site: str | None = None,
    entry: int = 0,
    prob: float = 0.9,
    ax: Any = None,
) -> np.ndarray:
    """Draw the results' bands, their errors and their observation weights, one panel each.

    Args:
        results: A dict of results on the same data, by name.
        reference: The result that they should equal.
        truth: The true values, by site. Without these or a reference, the panel of errors is left
            out.
        site: A latent site of the step; by default the one that follows the data.
        entry: Which entry of the flattened site.
        prob: The probability of the bands.
        ax: The axes to draw on, one for each panel.

    Returns:
        The axes.

    Examples:
        >>> import jax, gbfilter as gb
        >>> key, model = jax.random.key(0), gb.models.local_level
        >>> truth = gb.models.simulate(model, key, 100, outliers=0.1, outlier_scale=30)
        >>> results = {
        ...     name: gb.Filter(model, divergence=name).run(key, truth["y"])
        ...     for name in ("kl", "robust")
        ... }
        >>> len(gb.plot_compare(results, truth=truth))
        3
    """
    results, levels = comparison.checked(results, reference), plots.band_levels(prob)
    first, everyone = next(iter(results.values())), [*results.values(), *filter(None, [reference])]
    timed = [n for n in comparison.shared_sites(everyone, site) if n in first._windows]
    if not timed:
        raise ValueError("The results share no latent site of the step to plot. Use `gb.compare`.")
    site = name if (name := plots.default_site(first)) in timed else timed[0]
    if not 0 <= entry < (size := first._by_step(first.mean, site).shape[1]):
        raise ValueError(f"`entry` must be below {size}, the size of {site!r}; got {entry}.")
    true = comparison.true_values(truth, first, [site])
    axes, time = plots.panels(ax, 3 if reference or true else 2), plots.plottable(first.time)

    def moments(result: Result) -> list[np.ndarray]:
        return [result._by_step(part, site)[:, entry] for part in (result.mean, result.std)]

    for index, (label, result) in enumerate(results.items()):
        mean, look = moments(result)[0], plots.style(index)
        low, high = (
            result._by_step({site: x}, site)[:, entry] for x in result._band(levels, site, False)
        )
        axes[0].plot(time, mean, label=label, **look)
        plots.draw_band(axes[0], time, low, high, color=look["color"])
        if reference:
            axes[1].plot(time, (mean - moments(reference)[0]) / moments(reference)[1], **look)
        elif true:
            axes[1].plot(time, mean - first._by_step(true, site)[:, entry], **look)
        axes[-1].plot(time, result.diagnostics["weight"], **plots.dots(index))
    if reference:
        label = "reference" if getattr(reference, "trusted", True) else "reference, NOT TRUSTED"
        axes[0].plot(time, moments(reference)[0], color="black", linewidth=0.8, label=label)
    if true:
        axes[0].plot(time, first._by_step(true, site)[:, entry], "k:", label="truth")
    if (followed := plots.followed(first, site, entry)) is not None:
        _, data = followed
        axes[0].set_ylim(axes[0].get_ylim())  # outliers would flatten the bands
        axes[0].plot(time, data, ".", color=plots.GREY, markersize=2, label="data", zorder=1)
    axes[0].set_ylabel(first._entries(first.mean, site)[entry][0])
    axes[0].legend(
        fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False
    )
    if len(axes) == 3:
        axes[1].axhline(0, color="black", linewidth=0.5)
        axes[1].set_ylabel("error, in reference sds" if reference else "error")
    axes[-1].set_ylabel("weight")
    plots.label_time(axes[-1], first.time)
    return axes


def plot_calibration(
    results: Results, truth: Any = None, *, sites: Any = None, bins: int = 10, ax: Any = None
) -> Any:
    """Draw a rank histogram for each result, which is flat if its intervals are right.

    Args:
        results: A dict of results on the same data, by name.
        truth: With it, the ranks of the truth in the posterior; without it, those of the data in
            Gaussians with the one-step forecasts' moments.
        sites: The latent sites to use. By default, all that the results share.
        bins: The number of bins.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jax, gbfilter as gb
        >>> key, model = jax.random.key(0), gb.models.local_level
        >>> truth = gb.models.simulate(model, key, 100, outliers=0.1, outlier_scale=30)
        >>> results = {
        ...     name: gb.Filter(model, divergence=name).run(key, truth["y"])
        ...     for name in ("kl", "robust")
        ... }
        >>> ax = gb.plot_calibration(results, truth)
    """
    results = comparison.checked(results, None)
    first, (panel,) = next(iter(results.values())), plots.panels(ax, 1)
    true = comparison.true_values(truth, first, comparison.shared_sites([*results.values()], sites))
    for index, (label, result) in enumerate(results.items()):
        levels = _ranks(result, true) if true else ndtr(comparison.innovations(result)[0])
        if np.isnan(levels).all():
            raise ValueError(f"{label!r} holds no data. Pass `truth`, or `keep` an observed site.")
        density, edges = np.histogram(levels[~np.isnan(levels)], bins, (0, 1), density=True)
        panel.stairs(density, edges, label=label, **plots.style(index))
    panel.axhline(1, color="black", linewidth=0.5)
    panel.set(
        xlabel="rank of the truth" if true else "rank of the data in its forecast", ylabel="density"
    )
    panel.legend(fontsize="small")
    return panel


def plot_influence(
    choices: Any = ("kl", "robust", "dsm", "wolf", "beta"),
    *,
    prior_std: float = 1.0,
    limit: float = 15.0,
    ax: Any = None,
) -> Any:
    """Draw how far one observation moves the mean, for a state `N(0, prior_std²)` and unit noise.

    Args:
        choices: Divergences, their names, or noise rules; or a dict of them.
        prior_std: The forecast's standard deviation, in those of the noise.
        limit: The largest observation, in the same units.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import gbfilter as gb
        >>> ax = gb.plot_influence(["kl", "robust"])
    """
    if not isinstance(choices, Mapping):
        several = isinstance(choices, Iterable) and not isinstance(choices, str)
        choices = {str(choice): choice for choice in (choices if several else [choices])}
    readings, (panel,) = np.linspace(-limit, limit, 121), plots.panels(ax, 1)
    for index, (label, choice) in enumerate(choices.items()):
        choice = "kl" if choice == "l2" else choice  # with one entry, there is nothing to project
        scoring = (
            Scoring(KL(), choice) if isinstance(choice, NoiseRule) else Scoring(resolve(choice))
        )
        with working_precision():
            setup, key = Setup(_one_reading, None, scoring, {}, None, False), jax.random.key(0)
            jobs = [setup.job(key, convert_call(([y], float(prior_std)), {})) for y in readings]
        means = [compute(outputs.summary, job).mean["x"][0] for job in jobs]
        panel.plot(readings, means, label=label, **plots.style(index))
    panel.set(xlabel="observation, in sds of its noise", ylabel="posterior mean")
    panel.legend(fontsize="small")
    return panel


def _one_reading(y: Any, prior_std: float) -> None:
    def step(_: None, y_t: Any) -> tuple[None, None]:
        x = numpyro.sample("x", dist.Normal(0.0, prior_std))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return None, None

    scan(step, None, y)


def _ranks(result: Result, true: Mapping[str, np.ndarray]) -> np.ndarray:
    names = list(true)
    found = comparison.marginals(result, names, comparison.draws_for(result, names))[0]
    quantiles, truth = (
        comparison.joined(found).quantiles,
        np.concatenate([np.ravel(x) for x in true.values()]),
    )
    ties = np.random.default_rng(0).random(len(truth)) * np.mean(quantiles == truth, axis=0)
    return np.where(np.isnan(truth), np.nan, np.mean(quantiles < truth, axis=0) + ties)
