"""Judge one program: gbfilter must refuse it, or read it as NumPyro does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gbfilter as gb
from gbfilter.data.arguments import convert_call, convert_params
from gbfilter.program.reading import read
from gbfilter.program.sites import Kind, Place
from gbfilter.program.splitting.plates import split
from tests.generated.log_joint import log_joint, stages
from tests.generated.numpyro_joint import masked_entries, random_point

POINTS = 2
CLOSE = {"rtol": 1e-9, "atol": 1e-9}


class Outcome(NamedTuple):
    verdict: str
    """Either "agreed", "refused", "documented" or "failed"; or "invalid" if NumPyro rejects it."""
    reason: str = ""
    detail: str = ""


class DisagreementError(Exception):
    """Its arguments are the kind of disagreement and the particulars."""


class DocumentedDifferenceError(Exception):
    """The program is one that docs/models.md says is not read as NumPyro reads it."""


def judge(program):
    """The outcome of a program, which is the same on every call."""
    with jax.enable_x64(True):
        try:
            points = [random_point(program, seed) for seed in range(POINTS)]
        except Exception as error:
            return Outcome("invalid", type(error).__name__, str(error))
        if not all(np.isfinite(point.log_joint) for point in points):
            return Outcome("invalid", "the log density is not finite")
        try:
            return Outcome("agreed", compare(program, points))
        except (gb.ModelError, gb.DataError) as error:
            return Outcome("refused", str(error))
        except DocumentedDifferenceError as error:
            return Outcome("documented", str(error))
        except DisagreementError as error:
            return Outcome("failed", *error.args)
        except Exception as error:
            return Outcome("failed", type(error).__name__, str(error))


def simplified(program):
    """A failing program without the choices that its failure does not need."""
    failure = judge(program)[:2]
    for slot in program.choices:
        if judge(program.without(slot))[:2] == failure:
            program = program.without(slot)
    return program


def compare(program, points):
    """Raise unless the model as read is the program, and say in which forms it was compared."""
    model = read(program, convert_call((program.data,), {}), convert_params(program.params))
    if any(feeds_back_a_masked_reading(site, points[0]) for site in model.structure.fed_back):
        raise DocumentedDifferenceError("a masked observation that is fed back is latent")
    points = [with_loops_stacked(point, model.structure) for point in points]
    series = split(model.structure, None)
    with jax.disable_jit():
        for point in points:
            check_log_joint(model, point)
        if series:
            check_log_joint(model, points[0], series)
        check_masked_draws(model, program, points[0])
        check_affine_proofs(model)
    return "whole, and split into series" if series else "whole"


def with_loops_stacked(point, structure):
    """Add the site that stands for each of a Python loop's."""
    stacked = {}
    for stem, names in structure.recording.numbered:
        own = [point.sites[name] for name in names]
        stacked[stem] = own[0] | {"value": np.stack([site["value"] for site in own]), "parts": own}
    return point._replace(sites=point.sites | stacked)


def feeds_back_a_masked_reading(site, point):
    is_masked = masked_entries(point.sites[site.name])[1] != 0
    return is_masked and not (site.substituted or site.name.endswith("_observed"))


def latent_sites(structure):
    return structure.free + structure.sites(Place.STEP, Kind.LATENT)


def check_log_joint(model, point, series=None):
    structure, expected, values = model.structure, point.log_joint, {}
    for site in latent_sites(structure):
        if site.name not in point.sites:
            raise DisagreementError("a latent site is not in NumPyro's trace", site.name)
        values[site.name] = np.asarray(point.sites[site.name]["value"])
        if site.distribution.name != "Delta" and not np.isin(values[site.name], point.drawn).all():
            raise DisagreementError("a latent site is not free in NumPyro", site.name)
        if not site.distribution.improper:  # see `check_masked_draws`
            expected += masked_entries(point.sites[site.name])[1]
    for site in map(point.sites.get, structure.unreported):
        if site and site["type"] == "sample" and np.isin(site["value"], point.drawn).any():
            expected -= float(site["fn"].log_prob(site["value"]).sum())  # it is integrated out
    found = log_joint(model, values, series)
    if not np.isclose(found, expected, **CLOSE):
        kind = "the log joint of the split plate differs" if series else "the log joint differs"
        raise DisagreementError(kind, f"{found:.10g} as read, {expected:.10g} in NumPyro")


def check_masked_draws(model, program, point):
    """The model gives a masked draw a density. That is harmless only if nothing depends on it."""
    drawn = [site for site in latent_sites(model.structure) if not site.distribution.improper]
    sites = [point.sites[site.name] for site in drawn]
    hidden = [value for site in sites for value in masked_entries(site)[0]]
    if hidden and not np.isclose(random_point(program, 0, hidden).log_joint, point.log_joint):
        raise DisagreementError("a masked draw matters, and is given a density", "")


def check_affine_proofs(model):
    """What is proved affine must equal its tangent at zero, which is what solvers take for it."""
    structure, known = model.structure, list(stages(model))[-1].known
    graph = structure.graph
    sites = structure.free + structure.step_draws + structure.observations
    targets = [var for site in sites for var in site.params]
    targets += [var for leaf in structure.random_carry for var in (leaf.initial, leaf.after)]
    targets += [site.value for site in model.layout.sites if site.kind is Kind.DETERMINISTIC]
    proved = [
        var
        for var in targets
        if structure.is_random(var) and not structure.dependence[var].nonlinear
    ]
    sources = [site.value for site in structure.free + structure.step_draws]
    sources += [leaf.before for leaf in structure.random_carry]

    def evaluate(vector):
        values = graph.evaluate(known | model.layout.unpack(sources, vector), proved)
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, values)])

    direction = jnp.asarray(np.random.default_rng(0).normal(size=model.layout.size(sources)))
    offset, slope = map(np.asarray, jax.jvp(evaluate, (0 * direction,), (direction,)))
    for distance in (1.0, -2.5):
        found, expected = np.asarray(evaluate(distance * direction)), offset + distance * slope
        if not np.allclose(found, expected, **CLOSE):
            gap = np.max(np.abs(found - expected))
            raise DisagreementError("a value is wrongly proved affine", f"off by {gap:.3g}")
