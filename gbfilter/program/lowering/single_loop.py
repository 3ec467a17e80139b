"""Rewrite a program whose time structure is not one plain scan as one that is."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from gbfilter.errors import ModelError
from gbfilter.graph.dependence import scan_carry
from gbfilter.graph.flat import Graph, Op, Values, Var, from_jaxpr, trace
from gbfilter.graph.rowwise import rowwise
from gbfilter.program.lowering.noise_free import is_noise_free, schedule_noise_free
from gbfilter.program.lowering.site_rows import site_row
from gbfilter.program.lowering.step_alignment import Schedule, schedule
from gbfilter.program.lowering.time_axes import Need, Program, Timing, needs_of, row_need
from gbfilter.program.recording.placeholders import (
    array_type,
    placeholder,
    row_at,
    with_placeholders,
)
from gbfilter.program.rerolling.rewriting import reroll
from gbfilter.program.sites import Kind, Leaf, Loop, Place, Recording, Row, Site, Window


def lower(
    graph: Graph, recording: Recording, fixed: Collection[str], horizon: int
) -> tuple[Graph, list[Any], Recording]:
    """Rewrite the program as one loop, with `horizon` more steps for a forecast.

    The sites in `fixed` count as known. Returns the new graph, the constants that it takes after
    the old graph's inputs, and the new recording.
    """
    program = Program(graph, recording, fixed)
    if not horizon and _is_plain(program):
        return graph, [], recording
    try:
        plan = schedule(Program(graph.with_calls_inlined(program.random), recording, fixed))
    except ModelError:
        if scanned := reroll(graph, recording):
            graph, more, recording = lower(scanned[0], scanned[2], fixed, horizon)
            return graph, scanned[1] + more, replace(recording, numbered=scanned[2].numbered)
        if not is_noise_free(program):
            raise
        plan = schedule_noise_free(program)
    types = graph.abstract(graph.inputs)
    return trace(lambda *inputs: _LoopWriter(plan, inputs, horizon).write(), *types)


def _is_plain(program: Program) -> bool:
    loops, sites = program.recording.loops, program.recording.sites
    if len(loops) != 1 or loops[0].path_axis is not None:
        return False
    outside = [s for s in sites if s.place is not Place.STEP]
    stacked = program.graph.descendants(row.series for row in loops[0].outputs)
    late = [s.name for s in outside if s.kind is Kind.LATENT and s.place is Place.AFTER]
    return not (
        any(row.series in program.random for row in loops[0].rows)
        or any(s.kind is Kind.OBSERVED and s.value in program.random for s in outside)
        or any(s.kind is Kind.DETERMINISTIC and s.value in stacked for s in outside)
        or any(name in program.fixed for name in late)
    )


class _LoopWriter:
    """Builds the loop by replaying the graph, with one row in place of each array over time."""

    def __init__(self, plan: Schedule, inputs: Sequence[Array], horizon: int) -> None:
        self.plan, self.program, self.graph = plan, plan.program, plan.program.graph
        self.anchor, self.horizon, spans = inputs[0], horizon, plan.spans() or [(0, 0)]
        self.first = min(start for start, _ in spans) - bool(plan.leading)
        self.end = max(stop for _, stop in spans)
        self.length = self.end - self.first + horizon
        self.time = placeholder(array_type((), discrete=True), self.anchor)
        self.wholes: Values = dict(zip(self.graph.inputs, inputs, strict=True))
        self.rows: Values = {}
        self.memo: dict[Any, Any] = {}
        self.carry: list[Leaf] = []
        self.scanned: list[Row] = []
        self.sites: dict[str, Site] = {}
        self.windows: dict[str, Window] = {}
        self.loops = [x for x in self.program.recording.loops if x.time in plan.timeline.loops]
        self.loop_of = {name: loop for loop in self.loops for name in loop.sites}

    def write(self) -> Recording:
        """The recording of the single loop."""
        recording, shifts = self.program.recording, self.plan.timeline.loops
        self._replay()
        for loop in self.loops:
            for leaf in loop.carry:
                replayed = Leaf(*map(self.wholes.get, leaf))
                self._add_to_carry(replayed, shifts[loop.time], loop.length)
        for site in recording.of_kind(Kind.DETERMINISTIC):
            self._deterministic(site)
        return Recording(
            tuple(self.sites[site.name] for site in recording.sites if site.name in self.sites),
            (Loop(tuple(self.carry), tuple(self.scanned), self.time, self.length),),
            recording.incomplete or self.horizon > 0,
            tuple(item for item in self.windows.items() if item[1] != Window(0, self.length)),
            tuple(site.name for site in recording.sites if site.name not in self.sites),
            regrouped=tuple(item for item in recording.regrouped if item[0] in self.sites),
        )

    def _replay(self) -> None:
        """Compute this step's row of each array over time, and the whole of each other value."""
        timeline, recording, loops = self.plan.timeline, self.program.recording, self.loops
        sampled = {s.value: s for s in recording.sites if s.kind is not Kind.DETERMINISTIC}
        data = {site.data for site in recording.sites}
        wanted = timeline.whole | self._static(sampled)
        wanted |= {op.outputs[0] for op in self.graph.ops if op.name == "literal"}
        inputs = {row.current: (loop, row) for loop in loops for row in loop.rows}
        times = {loop.time: loop for loop in loops}
        outputs = {row.series: row.current for loop in loops for row in loop.outputs}
        for op in self.graph.ops:
            timed = [var for var in op.outputs if var in timeline.timed]
            if timed and timed[0] in outputs:
                self.rows[timed[0]] = self.wholes[outputs[timed[0]]][None]
            elif timed:
                self.rows |= self._rows_of(op, timeline.timed[timed[0]])
            if wanted.isdisjoint(op.outputs):
                continue
            if (var := op.outputs[0]) in inputs:
                loop, row = inputs[var]
                need = row_need(row.series, 0, timeline.loops[loop.time])
                self.wholes[var] = self._fetch(need)[0]
            elif var in times:
                start = timeline.loops[var] - self.first
                self.wholes[var] = jnp.maximum(self.time - start, 0) if start else self.time
            elif var in sampled:
                self.wholes[var] = self._whole_site(sampled[var], op)
            elif op.name != "placeholder":
                self.wholes |= op.results(self.wholes)
            elif var in data:
                self.wholes[var] = self.wholes[op.inputs[0]]
            else:
                self.wholes[var] = placeholder(self.graph.types[var], self.anchor)

    def _static(self, sampled: dict[Var, Site]) -> set[Var]:
        """The static sample sites, which depend on no path, and all values that they depend on."""
        paths = [*self.program.loop_of, *filter(self.plan.has_path, self.program.outside)]
        timed = self.graph.descendants(paths)
        return self.graph.ancestors(
            var for var, s in sampled.items() if s.place is not Place.STEP and var not in timed
        )

    def _whole_site(self, site: Site, op: Op) -> Array:
        if site.kind is Kind.PARAM:
            initial = self.wholes[op.inputs[0]]
            value = placeholder(self.graph.types[site.value], initial, self.anchor)
            bounds = tuple(self.graph.evaluate(self.wholes, site.params))
            self.sites[site.name] = replace(site, place=Place.BEFORE, value=value, params=bounds)
            return value
        params = tuple(map(self.wholes.get, site.params))
        filled = replace(site, params=params, data=self.wholes.get(site.data))
        if loop := self.loop_of.get(site.name):
            shift = self.plan.timeline.loops[loop.time]
            return self._step_site(filled, shift, loop.length, loop.path_axis or 0)
        if site in self.plan.leading:
            params = tuple(self._at_first_step(var) for var in site.params)
            return self._step_site(replace(filled, params=params), self.first, 1, None)
        self.sites[site.name] = with_placeholders(replace(filled, place=Place.BEFORE), self.anchor)
        return self.sites[site.name].value

    def _step_site(self, site: Site, shift: int, length: int, axis: int | None) -> Array:
        """Add a sample site, which counts only at some steps, and return its value."""
        active = self._active(shift, length)
        if site.is_factor and active is not None:
            site = replace(site, params=(jnp.where(active, site.params[0], 0.0),))
        elif site.kind is Kind.OBSERVED and active is not None:
            site = replace(site, data=jnp.where(active, site.data, jnp.nan))
        site = with_placeholders(replace(site, place=Place.STEP), self.anchor)
        self.sites[site.name] = site
        self.windows[site.name] = self._window(shift, length, axis)
        running = self._active(shift, self._with_horizon(shift, length))
        if site.kind is Kind.OBSERVED and running is not None:  # keep NaN out of the derivatives
            return jnp.where(running, site.value, 0)
        return site.value

    def _deterministic(self, site: Site) -> None:
        if loop := self.loop_of.get(site.name):
            self.sites[site.name] = replace(site, value=self.wholes[site.value])
            shift = self.plan.timeline.loops[loop.time]
            self.windows[site.name] = self._window(shift, loop.length, 0)
        elif (need := self.plan.roots.get(site.name)) and need.timing:
            axis, shift = need.timing
            row = jnp.squeeze(self._fetch(need), axis)
            length = self.program.length(site.value, axis)
            self.sites[site.name] = replace(site, place=Place.STEP, value=row)
            self.windows[site.name] = self._window(shift, length, axis)
        elif need:
            self.sites[site.name] = replace(site, place=Place.BEFORE, value=self.wholes[site.value])

    def _rows_of(self, op: Op, timing: Timing) -> Values:
        (axis, shift), params, needs = timing, op.params, needs_of(self.program, op, timing)
        assert needs is not None
        length = self.program.length(op.outputs[-1], axis)
        if site := self.program.outside.get(op.outputs[0]):
            one_row = site_row(self.graph, site, axis)
            filled = one_row.filled(lambda var, own: self._fetch(row_need(var, own, shift)))
            return {site.value: jnp.expand_dims(self._step_site(filled, shift, length, axis), axis)}
        rule = rowwise(self.graph, op, axis)
        if op.name == "concatenate" and not rule:
            return {op.outputs[0]: self._concatenated_row(needs, timing)}
        inputs = list(map(self._fetch, needs))
        if rule:
            return dict(zip(op.outputs, rule.apply(*inputs), strict=True))
        if op.name == "scan":
            return self._recursion(op, inputs, shift, length)
        if op.name == "cumsum":
            before = placeholder(inputs[0], self.anchor)
            row = before + inputs[0]
            self._add_to_carry(Leaf(jnp.zeros_like(row), before, row), shift, length)
        elif op.name == "slice":
            starts, limits = list(params["start_indices"]), list(params["limit_indices"])
            starts[axis], limits[axis] = 0, 1
            (row,) = op.rebound(start_indices=tuple(starts), limit_indices=tuple(limits))(*inputs)
        else:
            config = list(params["padding_config"])
            start, config[axis] = shift + config[axis][0], (0, 0, 0)
            (row,) = op.rebound(padding_config=tuple(config))(*inputs)
            unpadded = self.program.length(op.inputs[0], axis)
            inside = self._active(start, self._with_horizon(start, unpadded))
            row = row if inside is None else jnp.where(inside, row, inputs[1])
        return {op.outputs[0]: row}

    def _concatenated_row(self, needs: Sequence[Need], timing: Timing) -> Array:
        row, start = None, timing.shift
        for need in needs:
            if not (length := self.program.length(need.var, timing.axis)):
                continue
            opening = need.timing is None and start == self.first and len(needs) > 1
            piece = self._at_first_step(need.var) if opening else self._fetch(need)
            row = piece if row is None else jnp.where(self.time >= start - self.first, piece, row)
            start += length
        assert row is not None
        return row

    def _recursion(self, op: Op, inputs: list[Array], shift: int, length: int) -> Values:
        """One step of a `jax.lax.scan`."""
        carry, (body, constants) = scan_carry(self.graph, op), from_jaxpr(op.params["jaxpr"])
        before = [placeholder(jnp.asarray(leaf), self.anchor) for leaf in inputs[carry]]
        rows = [row[0] for row in inputs[carry.stop :]]
        results = body.call(*inputs[: carry.start], *before, *rows, *constants)
        for leaf in map(Leaf, inputs[carry], before, results):
            self._add_to_carry(leaf, shift, length)
        return {var: jnp.asarray(x)[None] for var, x in zip(op.outputs, results, strict=True)}

    def _fetch(self, need: Need) -> Any:
        var, timing = need
        if timing is None:
            return self.wholes[var]
        if var not in self.rows:
            if need not in self.memo:
                self.memo[need] = self._scanned(self.wholes[var], timing)
            return self.memo[need]
        row, timed = self.rows[var], self.plan.timeline.timed
        for delay in range(timing.shift - timed[var].shift if var in self.program.random else 0):
            if (var, delay) not in self.memo:
                self.memo[var, delay] = placeholder(row, self.anchor)
                self.carry.append(Leaf(jnp.zeros_like(row), self.memo[var, delay], row))
            row = self.memo[var, delay]
        return row

    def _scanned(self, array: Array, timing: Timing) -> Array:
        """An array's row at this step. Its ends are repeated, for the steps where it has none."""
        series, start = jnp.moveaxis(array, timing.axis, 0), timing.shift - self.first
        if (start, len(series)) != (0, self.length):
            series = series[jnp.clip(jnp.arange(self.length) - start, 0, len(series) - 1)]
        self.scanned.append(row_at(series, self.time))
        return jnp.expand_dims(self.scanned[-1].current, timing.axis)

    def _at_first_step(self, var: Var) -> Array:
        """A static value that only the first step uses, and that need not stay in the state."""
        value = self.wholes[var]
        return self._carried_to_first_step(value) if var in self.program.random else value

    def _carried_to_first_step(self, value: Array) -> Array:
        before = placeholder(value, self.anchor)
        self.carry.append(Leaf(value, before, jnp.zeros_like(value)))
        return before

    def _add_to_carry(self, leaf: Leaf, shift: int, length: int) -> None:
        """Add a leaf to the carry, which stands still outside its loop's steps."""
        active = self._active(shift, self._with_horizon(shift, length))
        if active is not None and leaf.after is not leaf.before:
            # A discrete state that depended on its own past could not be enumerated.
            once = shift == self.first + 1 and shift + length == self.end
            discrete = once and not jnp.issubdtype(leaf.before.dtype, jnp.floating)
            still = self._carried_to_first_step(leaf.initial) if discrete else leaf.before
            leaf = leaf._replace(after=jnp.where(active, leaf.after, still))
        self.carry.append(leaf)

    def _active(self, shift: int, length: int) -> Array | None:
        """Whether this step is one of `length` from `shift` on; None if every step is."""
        start = shift - self.first
        if start <= 0 and start + length >= self.length:
            return None
        return (start <= self.time) & (self.time < start + length)

    def _with_horizon(self, shift: int, length: int) -> int:
        return length + self.horizon * (shift + length >= self.end)

    def _window(self, shift: int, length: int, axis: int | None) -> Window:
        start = shift - self.first
        return Window(start, start + self._with_horizon(shift, length), axis)
