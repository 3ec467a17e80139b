"""When a run gives numbers that are not finite, find out why and say so."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.engine.outputs import Summary
from gbfilter.errors import DataError, ModelError, quoted, warn
from gbfilter.program.laws import GaussianLaw, MixtureLaw
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.program.stage import Stage
from gbfilter.program.tracing import inside_transformation

_FAULTS: dict[str, tuple[type[ValueError], str]] = {
    "infinite": (DataError, "is given an infinite observation{when}. Mark a missing one with NaN."),
    "partial": (
        DataError,
        "is only partly observed{when}, and its distribution has no marginal for some entries "
        "alone. Set the whole observation to NaN.",
    ),
    "input": (
        DataError,
        "gets NaN or infinity from the model's inputs{when}. Only observations may be missing: "
        "give every covariate a value for every step of the scan, and feed back the value that "
        "`numpyro.sample` returns.",
    ),
    "tails": (ModelError, "has invalid tails{when}: `df` must be positive, and `alpha` in (0, 2]."),
    "spread": (
        ModelError,
        "has an invalid spread{when}. A scale must not be negative, and a covariance must be "
        "symmetric and positive semi-definite.",
    ),
}


def check_finite(model: StateSpaceModel, summary: Summary) -> None:
    """Raise if bad input broke the run; otherwise warn of where it broke."""
    timed = {site.name: summary.mean[site.name] for site in model.layout.sites}
    scores = summary.diagnostics["log_predictive"]
    if all(np.isfinite(x.sum()) for x in (scores, *timed.values(), *summary.std.values())):
        return
    fine = {
        name: np.isfinite(x + summary.std[name]).reshape(len(x), -1).all(1)
        for name, x in timed.items()
    }
    broken = ~np.all([np.isfinite(scores), *fine.values()], axis=0)
    if not broken.any():
        return
    step = int(broken.argmax())
    _raise_for_bad_input(model, step)
    observed = quoted(site.name for site in model.structure.observations)
    if sites := [name for name in fine if not fine[name][step]]:
        warn(
            f"The result for {quoted(sites)} is not finite at step {step}; the steps before it "
            "stand. Check that the step is stable, and that its functions and distributions are "
            "defined for every value that the state can take. A linear update or jitter can take "
            "a positive state below zero: filter its logarithm."
        )
    else:
        warn(
            f"The observation of {observed} at step {step} has log density {scores[step]}: the "
            "filter's belief rules it out. Check that it lies in its distribution's support, and "
            "that its noise is not zero."
        )


def missing_input(model: StateSpaceModel) -> str | None:
    """The first site that gets NaN from the inputs at some step, even one with no observation."""
    if inside_transformation():
        return None
    static, timed = jax.device_get(_audit(model, everywhere=True))
    found = [
        key for key, flags in (*static.items(), *timed.items()) if key[2] == "input" and flags.any()
    ]
    return min(found)[1] if found else None


def last_observed(model: StateSpaceModel) -> int:
    """The last step with any data, or −1."""
    if inside_transformation():
        return -1
    _, timed = jax.device_get(_audit(model, everywhere=True))
    seen = [
        np.flatnonzero(flags).max(initial=-1) for key, flags in timed.items() if key[2] == "seen"
    ]
    return int(max(seen, default=-1))


def _raise_for_bad_input(model: StateSpaceModel, last: int) -> None:
    static, timed = jax.device_get(_audit(model))
    found = [(-1, key) for key, flag in static.items() if flag]
    found += [(int(flags.argmax()), key) for key, flags in timed.items() if flags[: last + 1].any()]
    if found:
        step, (_, name, fault) = min(found)
        error, text = _FAULTS[fault]
        raise error(f"Site {name!r} " + text.format(when=f" at step {step}" if step >= 0 else ""))


@partial(jax.jit, static_argnames="everywhere")
def _audit(model: StateSpaceModel, everywhere: bool = False) -> tuple[Any, Any]:
    """Flag each fault of each site at each step, from the known values alone."""
    structure = model.structure

    def flags(stage: Stage, sites: list[Site]) -> dict[tuple[int, str, str], Array]:
        found = [
            (site.name, *fault) for site in sites for fault in _faults(stage, site, everywhere)
        ]
        return {(order, name, fault): flag for order, (name, fault, flag) in enumerate(found)}

    def body(carry: Any, rows: Any) -> tuple[Any, Any]:
        stage = model.stage(carry[0], carry[1], rows)
        sites = structure.sites(Place.STEP, Kind.LATENT, Kind.OBSERVED)
        return (carry[0] + 1, model.advance(stage)), flags(stage, sites)

    start = (jnp.zeros((), int), model.start())
    _, timed = jax.lax.scan(body, start, model.series(), length=model.length)
    return flags(model.origin(), structure.free), timed


def _faults(stage: Stage, site: Site, everywhere: bool) -> Iterator[tuple[str, Array]]:
    structure = stage.layout.structure
    matters = jnp.asarray(True)
    if site.kind is Kind.OBSERVED:
        data = stage.data_of(site)
        matters = everywhere | ~jnp.isnan(data).all()
        if everywhere:
            yield "seen", ~jnp.isnan(data).all()
        yield "infinite", jnp.isinf(data).any()
        if not (site.gaussian or site.heavy_tailed):
            gaps, event = jnp.isnan(data), tuple(range(-site.distribution.event_dim, 0))
            yield "partial", jnp.any(gaps.any(event) & ~gaps.all(event))
    inputs = stage.evaluate_known(structure.known_inputs(site.params))
    unusable = (
        (lambda x: ~jnp.isfinite(x)) if site.gaussian else jnp.isnan
    )  # a bound may be infinite
    yield "input", matters & jnp.any(jnp.array([unusable(x).any() for x in inputs]))
    if (site.gaussian or site.heavy_tailed) and not structure.dependence_of(
        site.params[1:]
    ).sources:
        law = site.distribution.law(stage.evaluate_known(site.params))
        if isinstance(law, MixtureLaw):
            yield "tails", matters & jnp.isnan(law.mixing.shape).any()
            law = law.core
        assert isinstance(law, GaussianLaw)
        yield "spread", matters & jnp.isnan(law.noise).any()
