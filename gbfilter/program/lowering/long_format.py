"""Regroup by step the observations that use a window of the path: `level[day]`, `B @ level`.

An observation belongs to the step at which its window ends. Its site becomes a table, with a row
for each step and as many slots as the busiest step needs, and the empty slots are gaps. That is an
ordinary vectorised program. The slots are assigned anew on every call, and enter the graph as
inputs, so only the sizes of the tables are ever cached.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.errors import ModelError
from gbfilter.graph.flat import Graph, Values, Var, trace
from gbfilter.program.lowering.path_reads import (
    Read,
    Rows,
    SiteReads,
    entries_read,
    known_value,
    site_reads,
)
from gbfilter.program.lowering.paths import (
    LONGEST_WINDOW,
    Paths,
    delayed,
    replay,
    without_convolutions,
)
from gbfilter.program.lowering.site_rows import site_row
from gbfilter.program.lowering.step_alignment import StaticPathError, schedule
from gbfilter.program.lowering.time_axes import Program
from gbfilter.program.recording.placeholders import with_placeholders
from gbfilter.program.sites import Kind, Place, Recording, Regrouped, Site

_Traced = tuple[Graph, list[Any], Recording]
_WHOLE_PATH = 5  # a path this short may be one window, as a cubic spline's first knots are


@dataclass(frozen=True, eq=False)
class Regrouping:
    """A program without convolutions, the constants that this adds, and the sites to regroup."""

    paths: Paths
    constants: list[Any]
    sites: tuple[SiteReads, ...] = ()

    def apply(self, inputs: list[Any]) -> _Traced:
        """The rewritten program for these values of the original graph's inputs."""
        program, inputs = self.paths.program, inputs + self.constants
        if not self.sites:
            return program.graph, inputs, program.recording
        values = dict(zip(program.graph.inputs, inputs, strict=True))
        try:
            tables, widths = zip(*(_tables(self.paths, x, values) for x in self.sites), strict=True)
        except ModelError:
            if len(program.recording.loops) > 1:
                with suppress(ModelError):
                    schedule(program)  # raises if one path is short enough to be drawn whole
            raise
        leaves, tree = jax.tree.flatten(tables)
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        graph, constants, recording = _rewritten(self, tree, types, widths)
        return graph, inputs + leaves + constants, recording


def find_regrouping(graph: Graph, recording: Recording, fixed: frozenset[str]) -> Regrouping | None:
    """None if the program needs no regrouping, or is not helped by it."""
    if not any(s.kind is Kind.OBSERVED and s.place is not Place.STEP for s in recording.sites):
        return None
    program = Program(graph, recording, fixed)
    program = replace(program, graph=graph.with_calls_inlined(program.random))
    if _has_schedule(program):
        return None
    paths = Paths(program)
    constants: list[Any] = []
    if expanded := without_convolutions(paths):
        graph, constants, recording = expanded
        paths = Paths(Program(graph, recording, fixed))
        if _has_schedule(paths.program):
            return Regrouping(paths, constants)
    observed = paths.program.outside_of_kind(Kind.OBSERVED)
    found = [site_reads(paths, site) for site in observed if site.value in paths.reached]
    sites = tuple(x for x in found if x and (x.is_indexed or (expanded and _looks_ahead(paths, x))))
    return Regrouping(paths, constants, sites) if sites or expanded else None


def _has_schedule(program: Program) -> bool:
    with suppress(ModelError, StaticPathError):
        schedule(program)
        return True
    return False


def _looks_ahead(paths: Paths, reads: SiteReads) -> bool:
    """Whether a site that has the path's own rows fails alone, as a centred convolution does."""
    program = paths.program
    others = [s for s in program.outside_of_kind(Kind.OBSERVED) if s != reads.site]
    sites = tuple(s for s in program.recording.sites if s not in others)
    try:
        schedule(replace(program, recording=replace(program.recording, sites=sites)))
    except (ModelError, StaticPathError) as error:
        return isinstance(error, ModelError)
    return False


class _Tables(NamedTuple):
    observations: Any
    """The observation in each slot of each step, or -1."""
    reads: list[Any]
    """For each read, the entries of the step's window that each slot takes, or their weights."""


def _tables(paths: Paths, found: SiteReads, inputs: Values) -> tuple[_Tables, tuple[int, ...]]:
    """A site's tables, and the width of each read's window."""
    spans = [_span(paths, found.site, *item, inputs) for item in found.reads.items()]
    length = max(paths.program.length(x.path, x.time_axis) for x in found.reads.values())
    steps = np.max([span.last for span in spans], axis=0)
    # An observation that does not use the path may go anywhere, so those are spread evenly.
    steps = np.where(steps < 0, np.arange(found.count) * length // found.count, steps)
    widths = tuple(
        int(np.max(steps - span.first, where=span.last >= 0, initial=0)) + 1 for span in spans
    )
    if max(widths) > LONGEST_WINDOW or max(widths) >= length > _WHOLE_PATH:
        raise ModelError(
            f"Site {found.site.name!r} has a reading that spans {max(widths):,} of its path's "
            f"{length:,} steps. A filter can keep a window of up to {LONGEST_WINDOW} steps, but "
            "not the whole path. Use a basis that is exactly zero outside a band, such as "
            "B-splines, or fit the model with NumPyro's own `MCMC`."
        )
    order, counts = np.argsort(steps, kind="stable"), np.bincount(steps, minlength=length)
    observations = np.full((length, counts.max()), -1, np.int32)
    observations[np.arange(counts.max()) < counts[:, None]] = order
    parts = [span.in_window(steps, width) for span, width in zip(spans, widths, strict=True)]
    return _Tables(observations, [part[observations] for part in parts]), widths


class _Span(NamedTuple):
    """The first and last step that each observation uses in one read. With none, `last` is -1."""

    first: np.ndarray
    last: np.ndarray
    table: np.ndarray
    """A basis, or the positions of the entries in the path. Observations and time come first."""
    step_size: int | None = None
    """For positions, the number of entries that the path has at a step."""

    def in_window(self, steps: np.ndarray, width: int) -> np.ndarray:
        """The table, counted from the start of a window that ends at each observation's step."""
        starts = steps - width + 1
        if self.step_size is not None:
            return (self.table.T - starts * self.step_size).T.astype(np.int32)
        columns = starts[:, None] + np.arange(width)
        inside = np.clip(columns, 0, self.table.shape[1] - 1)
        return np.where(columns == inside, np.take_along_axis(self.table, inside, 1), 0)


def _span(paths: Paths, site: Site, rows: Rows, read: Read, inputs: Values) -> _Span:
    if read.basis:
        basis = np.moveaxis(known_value(paths, site, read.basis.var, inputs), read.basis.axis, 0)
        used = basis != 0
        last = np.where(used.any(1), basis.shape[1] - 1 - used[:, ::-1].argmax(1), -1)
        return _Span(used.argmax(1), last, basis)
    shape = list(paths.program.graph.types[read.path].shape)
    entries = np.moveaxis(entries_read(paths, site, read, inputs), rows.axis, 0)
    index = list(np.unravel_index(entries, shape))
    times, length = index.pop(read.time_axis), shape.pop(read.time_axis)
    positions = np.ravel_multi_index((times, *index), (length, *shape))
    times = times.reshape(len(times), -1)
    return _Span(times.min(1), times.max(1), positions, int(np.prod(shape)))


@lru_cache(maxsize=256)
def _rewritten(
    plan: Regrouping, tree: Any, types: tuple[Any, ...], widths: tuple[tuple[int, ...], ...]
) -> _Traced:
    graph, recording = plan.paths.program.graph, plan.paths.program.recording

    def write(inputs: Sequence[Array], leaves: Sequence[Array]) -> Recording:
        values, position = replay(graph, inputs, {}), len(inputs)
        whole = jax.tree.map(values.get, recording)
        sites = {site.name: site for site in whole.sites}
        regrouped: dict[str, Regrouped] = {}
        for found, tables, own in zip(plan.sites, tree.unflatten(leaves), widths, strict=True):
            writer = _TableWriter(graph, values, found, tables, own)
            sites[found.site.name] = with_placeholders(writer.observed_site(), inputs[0])
            axes = {found.site.name: found.axis}
            on_path = {x.var: x.axis for x in writer.memo if x.var in plan.paths.reached}
            for site in recording.sites:
                by_observation = site.kind is Kind.DETERMINISTIC and site.value in on_path
                if by_observation and plan.paths.time_axis(site.value) is None:
                    axes[site.name] = on_path[site.value]
                    value = writer.in_place(site.value, on_path[site.value])
                    sites[site.name] = replace(sites[site.name], value=value)
            sources = _index_inputs(graph, found)
            regrouped |= {name: Regrouped(axis, position, sources) for name, axis in axes.items()}
            position += 1 + len(tables.reads)
        return replace(whole, sites=tuple(sites.values()), regrouped=tuple(regrouped.items()))

    return trace(write, graph.abstract(graph.inputs), types)


def _index_inputs(graph: Graph, found: SiteReads) -> tuple[int, ...]:
    """The positions of the inputs that a site's tables are worked out from."""
    known = [var for x in found.reads.values() for op in x.selections for var in op.inputs[1:]]
    behind = graph.ancestors(known + [x.basis.var for x in found.reads.values() if x.basis])
    return tuple(position for position, var in enumerate(graph.inputs) if var in behind)


class _TableWriter:
    """Computes the values behind one site with two leading axes, for the step and the slot."""

    def __init__(
        self, graph: Graph, values: Values, found: SiteReads, tables: _Tables, widths: Sequence[int]
    ) -> None:
        self.graph, self.values, self.found, self.observations = (
            graph,
            values,
            found,
            tables.observations,
        )
        self.memo = {
            rows: jnp.expand_dims(self._read(read, table, width), 2 + rows.axis)
            for (rows, read), table, width in zip(
                found.reads.items(), tables.reads, widths, strict=True
            )
        }

    def observed_site(self) -> Site:
        """The site with the axes of the table in place of that of the observations."""
        axis = self.found.axis
        table = site_row(self.graph, self.found.site, axis, self.observations.shape)
        *params, data = (
            self.in_place(var, own)
            if varies and own is not None
            else jnp.expand_dims(self.values[var], () if own is None else own)
            for var, own, varies in table.parts
        )

        def masked(array: Array, empty: float) -> Array:
            taken = jnp.expand_dims(self.observations >= 0, range(2, array.ndim - axis))
            return jnp.where(taken, array, empty)

        if table.site.is_factor:
            params = [masked(params[0], 0.0)]
        return replace(table.site, params=tuple(params), data=masked(data, jnp.nan))

    def in_place(self, var: Var, axis: int) -> Array:
        """A value with the axes of the table in place of that of the observations."""
        table = jnp.squeeze(self._table(Rows(var, axis)), 2 + axis)
        return jnp.moveaxis(table, (0, 1), (axis, axis + 1))

    def _table(self, rows: Rows) -> Array:
        if rows not in self.memo:
            make = self._computed if rows in self.found.rules else self._taken
            self.memo[rows] = make(rows)
        return self.memo[rows]

    def _taken(self, rows: Rows) -> Array:
        """An empty slot repeats the first observation, so that its parameters are valid."""
        by_observation = jnp.moveaxis(self.values[rows.var], rows.axis, 0)
        return jnp.expand_dims(by_observation[jnp.maximum(self.observations, 0)], 2 + rows.axis)

    def _computed(self, rows: Rows) -> Array:
        op, rule = self.graph.producers[rows.var], self.found.rules[rows]
        inputs = [
            self.values[var] if own is None else self._table(Rows(var, own))
            for var, own in zip(op.inputs, rule.axes, strict=True)
        ]
        apply, axes = rule.apply, tuple(None if own is None else 0 for own in rule.axes)
        for size in reversed(self.observations.shape):
            apply = jax.vmap(apply, axes, axis_size=size)
        return jnp.asarray(apply(*inputs)[op.outputs.index(rows.var)])

    def _read(self, read: Read, table: Array, width: int) -> Array:
        path = jnp.moveaxis(self.values[read.path], read.time_axis, 0)
        lags = [delayed(path, 0, lag, len(table)) for lag in reversed(range(width))]
        window = jnp.stack(lags, axis=1)
        if read.basis:
            return jnp.einsum("tkw,tw...->tk...", table, window)
        return jax.vmap(lambda entries, at: entries[at])(window.reshape(len(window), -1), table)
