"""Find the time axis of every array in a program, by asking what each observation needs.

An observation's row at step `t` needs one row of some arrays and the whole of others, and so on
back through the graph. A sample site of which only rows are needed is drawn step by step. One that
is needed whole is static. One that is needed both ways has no place in a state-space model.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from gbfilter.graph.dependence import scan_carry
from gbfilter.graph.flat import Graph, Op, Var
from gbfilter.graph.primitives import is_known
from gbfilter.graph.rowwise import rowwise
from gbfilter.program.lowering.site_rows import site_row
from gbfilter.program.sites import Kind, Loop, Place, Recording, Site

_LONGEST_DELAY = 1000


class Timing(NamedTuple):
    """At step `t`, an array's row along `axis` is the one with index `t − shift`."""

    axis: int
    shift: int


class Need(NamedTuple):
    """A row of a value; or with no timing, the whole."""

    var: Var
    timing: Timing | None = None


def row_need(var: Var, axis: int | None, shift: int) -> Need:
    """The need for a row along an axis; or with no axis, for the whole."""
    return Need(var, None if axis is None else Timing(axis, shift))


class NoTimelineError(Exception):
    """The needs cannot be met one step at a time. `culprit` is the site or loop at fault."""

    def __init__(self, reason: str, culprit: Site | Loop | None = None) -> None:
        super().__init__(reason)
        self.culprit = culprit


@dataclass(frozen=True)
class Program:
    """A recording with its graph. The sites named in `fixed` count as known."""

    graph: Graph
    recording: Recording
    fixed: Collection[str]
    static: Collection[Var] = ()
    """The sample sites that are drawn whole, even if only their rows are needed."""

    @cached_property
    def outside(self) -> dict[Var, Site]:
        """The sample sites outside all loops, by their placeholders."""
        sampled = self.recording.of_kind(Kind.LATENT, Kind.OBSERVED)
        return {site.value: site for site in sampled if site.place is not Place.STEP}

    def outside_of_kind(self, kind: Kind) -> list[Site]:
        """The latent or the observed sites outside all loops."""
        return [site for site in self.outside.values() if site.kind is kind]

    @cached_property
    def loop_of(self) -> dict[Var, Loop]:
        """The loop behind each of the loops' results."""
        return {var: loop for loop in self.recording.loops for var in loop.results}

    @cached_property
    def random(self) -> set[Var]:
        """What may depend on a draw, outside the loops."""
        drawn = [s.value for s in self.outside_of_kind(Kind.LATENT) if s.name not in self.fixed]
        return self.graph.descendants([*drawn, *self.loop_of])

    def sites_in(self, loop: Loop) -> list[Site]:
        """A loop's own sites."""
        return [site for site in self.recording.sites if site.name in loop.sites]

    def length(self, var: Var, axis: int) -> int:
        """The size of one axis of a value."""
        return int(self.graph.types[var].shape[axis])

    def is_scanned(self, var: Var, axis: int) -> bool:
        """Whether a value is an input with rows of its own, to be scanned over as it is."""
        op = self.graph.producers.get(var)
        rule = op and op.name == "broadcast_in_dim" and rowwise(self.graph, op, axis)
        return var not in self.random and not (rule and rule.axes[0] is None)


@dataclass
class Timeline:
    """The rows and whole values that some sites need. A loop is keyed by its time's placeholder."""

    timed: dict[Var, Timing] = field(default_factory=dict)
    loops: dict[Var, int] = field(default_factory=dict)
    whole: set[Var] = field(default_factory=set)
    delayed: set[Var] = field(default_factory=set)
    """The values whose earlier rows must be remembered."""
    linked: bool = False
    """Whether any step depends on an earlier one."""

    def loop_spans(self, program: Program) -> list[tuple[int, int]]:
        """The shift and the length of each of its loops."""
        loops = program.recording.loops
        return [(self.loops[x.time], x.length) for x in loops if x.time in self.loops]

    @property
    def shifts(self) -> dict[Var, int]:
        """Those of the timed values and of the loops."""
        return {var: timing.shift for var, timing in self.timed.items()} | self.loops


def needs_of(program: Program, op: Op, timing: Timing) -> list[Need] | None:
    """What a row of an operation's results needs of its inputs; None if it has no such rule."""
    graph, (axis, shift), params = program.graph, timing, op.params
    if (site := program.outside.get(op.outputs[0])) is not None:
        if axis >= len(site.distribution.batch_shape):
            return None
        return [row_need(var, own, shift) for var, own in site_row(graph, site, axis).inputs]
    if rule := rowwise(graph, op, axis):
        return [row_need(var, own, shift) for var, own in zip(op.inputs, rule.axes, strict=True)]
    if not is_known(op):
        return None
    match op.name:
        case "cumsum" if not params["reverse"]:
            return [Need(op.inputs[0], timing)]
        case "slice" if not params["strides"] or params["strides"][axis] == 1:
            return [Need(op.inputs[0], Timing(axis, shift - params["start_indices"][axis]))]
        case "pad" if params["padding_config"][axis][2] == 0:
            start = shift + params["padding_config"][axis][0]
            return [Need(op.inputs[0], Timing(axis, start)), Need(op.inputs[1])]
        case "concatenate":
            needs = []
            for var in op.inputs:
                length = program.length(var, axis)
                single = length == 1 and not _has_path(program, var)
                needs.append(Need(var, None if single else Timing(axis, shift)))
                shift += length
            return needs
        case "scan" if axis == 0 and not params["reverse"]:
            split = scan_carry(graph, op).stop
            return [Need(var, timing if i >= split else None) for i, var in enumerate(op.inputs)]
    return None


def trace_back(program: Program, roots: Iterable[Need], loops: dict[Var, int]) -> Timeline:
    """Work back from the roots to all that they need. Each of `loops` starts by its given shift."""
    graph, found = program.graph, Timeline(loops=dict(loops))
    wanted: dict[Var, list[Timing]] = defaultdict(list)
    wholes: list[Var] = []

    def note(needs: Iterable[Need]) -> None:
        for var, timing in needs:
            if (
                timing is None
                or var in program.static
                or (program.is_scanned(var, timing.axis) and var not in program.outside)
            ):
                wholes.append(var)
            else:
                wanted[var].append(timing)

    note(roots)
    by_time = {loop.time: loop for loop in program.recording.loops}
    for op in reversed(graph.ops):
        asked = [var for var in op.outputs if wanted.get(var)]
        if op.outputs and (loop := by_time.get(op.outputs[0])):
            note(_through_loop(program, loop, wanted, found))
        elif asked and asked[0] not in program.loop_of:
            timing = _newest_timing(program, asked, wanted, found)
            needs = needs_of(program, op, timing)
            if needs is None or (op.name == "scan" and _final_carry_in(graph, op, asked)):
                _check_small(program, op, program.length(asked[0], timing.axis))
                wholes += asked  # computed once, and then scanned over
                continue
            found.timed |= dict.fromkeys(asked, timing)
            found.linked |= op.name in ("cumsum", "scan") and not rowwise(graph, op, timing.axis)
            note(needs)
    rows = {row.current for loop in program.recording.loops for row in loop.rows}
    found.whole = graph.ancestors(wholes, stop=rows)
    for var in sorted(found.whole):
        if var in program.loop_of or (var in found.timed and var in program.outside):
            reads = {op.inputs[0] for op in graph.ops if op.name in ("gather", "dynamic_slice")}
            how = ", through `take`" if var in reads else ""
            raise NoTimelineError(
                f"depends on the whole path of {_name(program, var)}{how}", program.loop_of.get(var)
            )
    return found


def probe_rows(program: Program, var: Var, axis: int) -> Timeline:
    """All that the rows of one value need."""
    return trace_back(program, [Need(var, Timing(axis, 0))], {})


def _newest_timing(
    program: Program,
    variables: Sequence[Var],
    wanted: dict[Var, list[Timing]],
    found: Timeline,
    shift: int | None = None,
) -> Timing:
    """The timing of the newest row that is asked for. Any older one must be kept in the carry."""
    timings = [timing for var in variables for timing in wanted[var]]
    if len({timing.axis for timing in timings}) > 1:
        raise NoTimelineError("mixes entries from different steps")
    shifts = [timing.shift for timing in timings] + ([] if shift is None else [shift])
    if max(shifts) - min(shifts) > _LONGEST_DELAY:
        raise NoTimelineError(f"depends on a state over {_LONGEST_DELAY:,} steps before it")
    if max(shifts) > min(shifts) and not program.random.isdisjoint(variables):
        found.linked = True
        found.delayed.update(variables)
    return Timing(timings[0].axis, min(shifts))


def _through_loop(
    program: Program, loop: Loop, wanted: dict[Var, list[Timing]], found: Timeline
) -> list[Need]:
    if asked := [var for var in loop.results if wanted.get(var)]:
        timing = _newest_timing(program, asked, wanted, found, found.loops.get(loop.time))
        if timing.axis != 0 or not set(asked).isdisjoint(loop.last):
            raise NoTimelineError(f"depends on the whole path of {_name(program, asked[0])}", loop)
        found.timed |= dict.fromkeys(asked, timing)
        found.loops[loop.time] = timing.shift
    if loop.time not in found.loops:
        return []
    found.linked = True
    inside = [var for leaf in loop.carry for var in leaf] + [row.current for row in loop.outputs]
    inside += [loop.time, *(site.value for site in program.sites_in(loop))]
    return [
        *map(Need, inside),
        *(Need(row.series, Timing(0, found.loops[loop.time])) for row in loop.rows),
    ]


def _final_carry_in(graph: Graph, op: Op, asked: Collection[Var]) -> bool:
    carry = scan_carry(graph, op)
    return any(var in asked for var in op.outputs[: carry.stop - carry.start])


def _check_small(program: Program, op: Op, length: int) -> None:
    """An operation that mixes steps may only use parameters, and nothing as long as the series."""
    for var in program.graph.ancestors(op.outputs) & program.random:
        shape = program.graph.types[var].shape
        if var in program.loop_of or (
            var in program.outside and max(shape, default=0) >= max(length - 1, 2)
        ):
            function = (op.caller or op.name).lstrip("_")
            how = "one distribution over all steps" if op.name == "placeholder" else f"`{function}`"
            raise NoTimelineError(
                f"depends on the whole path of {_name(program, var)}, through {how}",
                program.loop_of.get(var),
            )


def _has_path(program: Program, var: Var) -> bool:
    """Whether a single row is cut from a longer random array."""
    ops = [program.graph.producers[v] for v in program.graph.ancestors([var]) & program.random]
    return any(op.name in ("cumsum", "scan") or op.outputs[0] in program.loop_of for op in ops)


def _name(program: Program, var: Var) -> str:
    if var in program.outside:
        return repr(program.outside[var].name)
    names = [s.name for s in program.sites_in(program.loop_of[var]) if s.kind is Kind.LATENT]
    return repr(names[-1]) if names else "a scan"
