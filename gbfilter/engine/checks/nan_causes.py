"""When a run gives numbers that are not finite, find out why and say so."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.engine.loop.carry import known_name
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes.outputs import Summary
from gbfilter.errors import DataError, ModelError, quoted, warn
from gbfilter.graph.flat import Var
from gbfilter.numerics.innovation import noise_variances
from gbfilter.program.densities.laws import GaussianLaw, MixtureLaw, OtherLaw
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.program.splitting.padding import padded_if_short
from gbfilter.program.stage import Stage
from gbfilter.runtime.precision import compute, working_precision

_FAULTS: dict[str, tuple[type[ValueError], str]] = {
    "infinite": (DataError, "is given an infinite observation{when}. Mark a missing one with NaN."),
    "partial": (
        DataError,
        "is only partly observed{when}, and its distribution has no marginal for some entries "
        "alone. Set the whole observation to NaN.",
    ),
    "negative": (
        DataError,
        "takes the square root or the logarithm of a negative input{when}. If that is a time "
        "interval, the rows are out of order: sort them by time, and compute the intervals again.",
    ),
    "input": (
        DataError,
        "gets NaN or infinity from the model's inputs{when}. Only observations may be missing: "
        "give every covariate a value for every step of the scan, and feed back the value that "
        "`numpyro.sample` returns. An observation outside the scan is NaN where it is missing or "
        "masked: to use its value there, give it `obs_mask=`.",
    ),
    "support": (
        DataError,
        "is given an observation outside its distribution's support{when}. Correct it, mark it "
        "missing with NaN, or choose a distribution that allows it.",
    ),
    "exact": (
        ModelError,
        "has no noise{when}, and this method cannot take an exact reading. Give it a positive "
        'scale, or use gb.Kalman(), gb.EKF() or gb.UKF() with divergence="kl" and no noise rule.',
    ),
    "tails": (ModelError, "has invalid tails{when}: `df` must be positive, and `alpha` in (0, 2]."),
    "spread": (
        ModelError,
        "has an invalid spread{when}. A scale must not be negative, and a covariance must be "
        "symmetric and positive semi-definite.",
    ),
}


def check_finite(job: Job, summary: Summary, where: str = "") -> None:
    """Raise if bad input broke the run; otherwise warn of where it broke."""
    model, first = job.model, job.first_step
    scores, names = summary.diagnostics["log_predictive"], [s.name for s in model.layout.sites]
    mean, std = summary.mean, summary.std
    if math.isfinite(sum(x.sum() for x in (scores, *map(mean.__getitem__, names), *std.values()))):
        return
    if job.smoothing and not np.isfinite(scores).all():  # the way back spreads it to every step
        mean, std = summary.predicted_mean, summary.predicted_std
    if any(site.flat for site in model.structure.free):  # undetermined, and not broken
        std = {name: np.where(np.isposinf(x), 0.0, x) for name, x in std.items()}
    fine = {x: np.isfinite(mean[x] + std[x]).reshape(len(scores), -1).all(1) for x in names}
    broken = ~np.all([np.isfinite(scores), *fine.values()], axis=0)
    if not broken.any():
        return
    step = int(broken.argmax())
    plain = job.solver.gaussian and job.noise is None and job.divergence.ordinary
    raise_for_bad_input(job, step, exact_readings=plain, where=where)
    if job.start is None and starts_from_a_gap(model):
        raise DataError(
            f"{where}The scan's initial carry holds NaN. An observation made before the scan "
            "cannot be missing if it is fed back: start at the first reading, or use `obs_mask=`."
        )
    observed = quoted(site.name for site in model.structure.observations)
    if (sites := [name for name in fine if not fine[name][step]]) or np.isnan(scores[step]):
        kept = "`run` keeps the steps before it" if job.smoothing else "the steps before it stand"
        warn(
            f"{where}The result for {quoted(sites) or observed} is not finite at step "
            f"{first + step}; {kept}. Check that the step is stable, and that its functions and "
            "distributions are defined for every value that the state can take. A linear update or "
            "jitter can take a positive state below zero: filter its logarithm."
        )
    else:
        warn(
            f"{where}The observation of {observed} at step {first + step} has log density "
            f"{scores[step]}: the filter's belief rules it out. Check that the state can explain "
            "it, and that its noise is not zero."
        )


def starts_from_a_gap(model: StateSpaceModel) -> bool:
    """Whether the initial carry is known to be computed from NaN."""
    return not inside_transformation() and bool(compute(_starts_from_a_gap, _padded(model)))


@jax.jit
def _starts_from_a_gap(model: StateSpaceModel) -> Array:
    inputs = model.structure.known_inputs([leaf.initial for leaf in model.structure.carry])
    return jnp.any(jnp.array([jnp.isnan(x).any() for x in model.origin().evaluate_known(inputs)]))


def missing_input(model: StateSpaceModel) -> str | None:
    """The first site that gets NaN from the inputs at some step, even one with no observation."""
    if inside_transformation():
        return None
    static, timed = _audited(model, everywhere=True)
    found = [
        key for key, flags in (*static.items(), *timed.items()) if key[2] == "input" and flags.any()
    ]
    if not found and (repeat := first_repeated_row(model)):
        return repeat[0]
    return min(found)[1] if found else None


def first_repeated_row(model: StateSpaceModel) -> tuple[str, int] | None:
    """The site and the step at which a read past the end of its data first counts, if one does."""
    if not (names := model.structure.clamped_reads.values()):
        return None
    steps = np.flatnonzero(compute(_repeats_a_row, model))
    return (min(names), int(steps[0])) if steps.size else None


@jax.jit
def _repeats_a_row(model: StateSpaceModel) -> Array:
    """Whether each step's sites would get NaN, if the clamped reads gave it past the end."""
    structure = model.structure
    sites = structure.sites(Place.STEP, Kind.LATENT, Kind.OBSERVED)
    types, unclamped = structure.graph.types, structure.unclamped_graph
    sources = [site.value for site in structure.free + structure.step_draws]
    sources += [leaf.before for leaf in structure.random_carry]
    ones = {var: jnp.ones(types[var].shape, types[var].dtype) for var in sources}

    def spoiled(stage: Stage, targets: list[Var]) -> Array:
        targets = targets + structure.known_inputs(targets)
        both = (g.evaluate(ones | stage.known, targets) for g in (unclamped, structure.graph))
        flags = [jnp.any((x != x) & (y == y)) for x, y in zip(*both, strict=True)]
        return jnp.any(jnp.array(flags, bool))

    def body(carry: Any, rows: Any) -> tuple[Any, Array]:
        stage = model.stage(carry[0], carry[1], rows)
        handed_on = spoiled(stage, [leaf.after for leaf in structure.carry])
        now = carry[2] | spoiled(stage, [var for site in sites for var in site.params])
        return (carry[0] + 1, model.advance(stage), handed_on), now

    start = (jnp.zeros((), int), model.start(), jnp.zeros((), bool))
    return jax.lax.scan(body, start, model.series(), length=model.length)[1]


def last_observed(model: StateSpaceModel) -> int:
    """The last step with any data, or −1."""
    if inside_transformation():
        return -1
    _, timed = _audited(model, everywhere=True)
    seen = [
        np.flatnonzero(flags).max(initial=-1) for key, flags in timed.items() if key[2] == "seen"
    ]
    return int(max(seen, default=-1))


def raise_for_bad_input(job: Job, last: int, exact_readings: bool = True, where: str = "") -> None:
    """Raise for the earliest fault in the inputs up to step `last`, if there is one.

    Unless the method takes `exact_readings`, a sensor with no noise is one.
    """
    structure, known = job.model.structure, None
    if job.start is not None:
        names = [known_name(structure, leaf) for leaf in structure.known_carry]
        if job.series or not job.start.arrays.keys() >= {*names}:
            names = []
        known = [job.start.arrays[name] for name in names] or None
    static, timed = _audited(job.model, known)
    found = [(-1, key) for key, flag in static.items() if flag and job.start is None]
    found += [(int(flags.argmax()), key) for key, flags in timed.items() if flags[: last + 1].any()]
    if found := [fault for fault in found if not (exact_readings and fault[1][2] == "exact")]:
        step, (_, name, fault) = min(found, key=lambda fault: (fault[1][2] == "exact", fault))
        error, text = _FAULTS[fault]
        when = f" at step {job.first_step + step}" if step >= 0 else ""
        raise error(f"{where}Site {name!r} " + text.format(when=when))


def _padded(model: StateSpaceModel) -> StateSpaceModel:
    with working_precision():
        return padded_if_short(model)


def _audited(model: StateSpaceModel, known: Any = None, everywhere: bool = False) -> Any:
    """`_audit`, with code that is compiled once for many lengths."""
    static, timed = compute(_audit, _padded(model), known, everywhere=everywhere)
    return static, {key: flags[: model.length] for key, flags in timed.items()}


@partial(jax.jit, static_argnames="everywhere")
def _audit(model: StateSpaceModel, known: Any = None, everywhere: bool = False) -> tuple[Any, Any]:
    """Flag each fault of each site at each step, from the known values alone.

    `known` is the known carry at the first step, if it is not the program's own.
    """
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

    start = (jnp.zeros((), int), model.start() if known is None else known)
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
        yield "support" if site.link else "infinite", jnp.isinf(data).any()
        if not (site.gaussian or site.heavy_tailed):
            gaps, event = jnp.isnan(data), tuple(range(-site.distribution.event_dim, 0))
            yield "partial", jnp.any(gaps.any(event) & ~gaps.all(event))
            yield "support", _outside_support(stage, site)
    inputs = structure.known_inputs(site.params)
    unusable = [
        # A fixed bound, as in `clip`, may be infinite.
        ~jnp.isfinite(x)
        if site.gaussian and (var in site.params or structure.varies([var]))
        else jnp.isnan(x)
        for var, x in zip(inputs, stage.evaluate_known(inputs), strict=True)
    ]
    broken = matters & jnp.any(jnp.array([x.any() for x in unusable]))
    yield "negative", broken & _has_negative_radicand(stage, inputs)
    yield "input", broken
    if (site.gaussian or site.heavy_tailed) and not structure.dependence_of(
        site.params[1:]
    ).sources:
        law = site.distribution.law(stage.evaluate_known(site.params))
        if isinstance(law, MixtureLaw):
            yield "tails", matters & jnp.isnan(law.mixing.shape).any()
            law = law.core
        assert isinstance(law, GaussianLaw)
        yield "spread", matters & jnp.isnan(law.noise).any()
        if site.kind is Kind.OBSERVED:
            yield "exact", jnp.any((noise_variances(law.noise) == 0) & ~jnp.isnan(data).ravel())


def _has_negative_radicand(stage: Stage, known: list[Var]) -> Array:
    """Whether some known values come from the root or the logarithm of a negative number."""
    graph = stage.layout.structure.graph
    ops = [graph.producers[var] for var in graph.ancestors(known) if var in graph.producers]
    operands = [op.inputs[0] for op in ops if op.name in ("sqrt", "rsqrt", "log", "pow")]
    return jnp.any(jnp.array([jnp.any(x < 0) for x in stage.evaluate_known(operands)], bool))


def _outside_support(stage: Stage, site: Site) -> Array:
    """Whether a reading is one that no state allows. Bounds that move with it are let be."""
    params, data = stage.evaluate_known(site.params), stage.data_of(site)
    law = site.distribution.law(params)
    assert isinstance(law, OtherLaw)
    support, is_random = law.distribution.support, stage.layout.structure.is_random
    known = {id(x) for var, x in zip(site.params, params, strict=True) if not is_random(var)}
    if any(isinstance(x, jax.core.Tracer) and id(x) not in known for x in jax.tree.leaves(support)):
        return jnp.asarray(False)
    inside = support(data)
    return jnp.any(~inside & ~jnp.isnan(data).any(tuple(range(jnp.ndim(inside), data.ndim))))
