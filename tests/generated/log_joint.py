"""The log joint of a model as gbfilter read it, through the stages that solvers use."""

import jax.numpy as jnp
import numpy as np

from gbfilter.program.analysis.state_vector import pack
from gbfilter.program.sites import Kind, Place, Window


def stages(model):
    """The stage of each step, in order."""
    known, series = model.start(), model.series()
    for time in range(model.length):
        stage = model.stage(jnp.asarray(time), known, [rows[time] for rows in series])
        yield stage
        known = model.advance(stage)


def log_joint(model, values, series=None):
    """The log joint at `values`, which have the shapes of a NumPyro trace.

    With `series`, it is the sum over the models of a plate's single series.
    """
    windows = dict(model.structure.recording.windows)

    def value_at(site, time):
        if site.kind is Kind.OBSERVED:
            return None
        if site.place is not Place.STEP:
            return values[site.name]
        start, stop, axis = windows.get(site.name, Window(0, model.length))
        if not start <= time < stop:
            return None
        return values[site.name] if axis is None else values[site.name].take(time - start, axis)

    def in_series(index):
        def one_value_at(site, time):
            value = value_at(site, time)
            return None if value is None else value.take(index, series.axes[site.name])

        return _along_the_steps(series.one(model, jnp.int32(index)), one_value_at)

    if series is None:
        return float(model.log_constant() + _along_the_steps(model, value_at))
    return float(model.log_constant() + sum(map(in_series, range(series.count))))


def _along_the_steps(model, value_at):
    stage = model.origin()
    state, total = _move(stage, jnp.zeros(0), [value_at(site, None) for site in stage.layout.draws])
    for time, following in enumerate(stages(model)):
        carried, stage = state[: stage.carried_size], following
        state, move = _move(stage, carried, [value_at(site, time) for site in stage.layout.draws])
        total += move + stage.log_prob(state) + stage.log_offset()
    return total


def _move(stage, carried, values):
    """The next state, and the log density of the draws.

    A value is None where the model draws and the program does not: at a step that the site does
    not have, or for the gaps in an observation. Such a draw integrates to one, so it is left out
    of the density, and gets a value on which nothing must depend.
    """
    layout, graph = stage.layout, stage.layout.structure.graph
    pairs = list(zip(layout.draws, values, strict=True))
    choice = pack([_arbitrary(stage, site) if value is None else value for site, value in pairs])
    given = stage.known | layout.unpack(layout.previous, carried)
    given |= layout.unpack([site.value for site in layout.draws], choice)
    density = 0.0
    for site in (site for site, value in pairs if value is not None):
        law, value = site.distribution.law(graph.evaluate(given, site.params)), given[site.value]
        density += law.log_prob(value.astype(float), np.ones(value.shape, bool))
    return pack(graph.evaluate(given, layout.state)), density


def _arbitrary(stage, site):
    if site.kind is Kind.OBSERVED:
        return np.nan_to_num(stage.data_of(site), nan=1.0)
    return np.ones(site.distribution.shape)
