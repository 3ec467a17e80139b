"""Place a program's observations, paths and other sites on one sequence of steps."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

from gbfilter.errors import ModelError, quoted
from gbfilter.graph.flat import Var
from gbfilter.program.lowering.site_rows import longest_first
from gbfilter.program.lowering.time_axes import (
    Need,
    NoTimelineError,
    Program,
    Timeline,
    Timing,
    probe_rows,
    trace_back,
)
from gbfilter.program.recording.scans import SCAN_TEMPLATE
from gbfilter.program.sites import Kind, Loop, Place, Site

_NAMED = 6
_INDEXING = ("gather", "take", "dynamic_slice", "slice")
_LOOPING = ("polyval", "interp", "searchsorted", "piecewise", "sinc", "while")


class StaticPathError(Exception):
    """A site that is a short path, such as a prior over months, is only used whole."""


@dataclass
class Schedule:
    """Which step each row of each site belongs to.

    The `roots` are the sites to compute, and the `timeline` is all that they need. Steps are
    numbered from an arbitrary start.
    """

    program: Program
    roots: dict[str, Need] = field(default_factory=dict)
    loops: dict[Var, int] = field(default_factory=dict)
    leading: list[Site] = field(default_factory=list)
    """Observations of static sites. They are made at a step of their own, before all others."""
    timeline: Timeline = field(default_factory=Timeline)

    def spans(self) -> list[tuple[int, int]]:
        """The range of steps of each loop and each timed site."""
        program, timeline = self.program, self.timeline
        timed = {*program.outside, *timeline.delayed}.intersection(timeline.timed)
        timings = [(var, timeline.timed[var]) for var in timed]
        timings += [(var, timing) for var, timing in self.roots.values() if timing]
        spans = timeline.loop_spans(program)
        spans += [(timing.shift, program.length(var, timing.axis)) for var, timing in timings]
        return [(start, start + length) for start, length in spans]

    def add(self, name: str, need: Need) -> None:
        """Add a site to compute. If that fails, raise and leave the schedule unchanged."""
        self.timeline = trace_back(self.program, [*self.roots.values(), need], self.loops)
        self.roots[name] = need

    def add_rows(self, site: Site, axis: int, probe: Timeline) -> None:
        """Add a site to compute row by row, as early as the needs in `probe` allow."""
        shift = self.offset(probe, self.program.length(site.value, axis))
        self.add(site.name, Need(site.value, Timing(axis, shift)))

    def add_loop(self, loop: Loop) -> None:
        """Add a loop, whether or not any site outside it needs its results."""
        probe = trace_back(self.program, [], {loop.time: 0})
        loops = self.loops | {loop.time: self.offset(probe, loop.length)}
        self.timeline, self.loops = trace_back(self.program, self.roots.values(), loops), loops

    def offset(self, probe: Timeline, length: int) -> int:
        """How far to delay a site or loop whose needs are `probe`.

        That is the least delay at which every row that it needs exists. If it needs no path, it
        ends at the same step as the rest.
        """
        shifts = self.timeline.shifts
        delays = [
            shifts[var] - shift
            for var, shift in probe.shifts.items()
            if var in shifts and self.has_path(var)
        ]
        return max(delays, default=max((stop for _, stop in self.spans()), default=0) - length)

    def has_path(self, var: Var) -> bool:
        """Whether a value is a loop's time or a timed sample site."""
        return var in self.timeline.loops or (
            var in self.timeline.timed and var in self.program.outside
        )


def schedule(program: Program) -> Schedule:
    """Assign every site to its steps. Raise a `ModelError` if it is no state-space model."""
    plan = Schedule(program)
    observed = [s for s in program.outside_of_kind(Kind.OBSERVED) if s.value in program.random]
    for loop in program.recording.loops:
        if seen := [s for s in program.sites_in(loop) if s.kind is Kind.OBSERVED]:
            try:
                plan.add_loop(loop)
            except NoTimelineError as error:
                raise _refusal(program, seen[0], loop.length, error) from None
    unlinked = [site for site in observed if not _observe(plan, site)]
    for loop in program.recording.loops:
        if loop.time not in plan.timeline.loops and (loop.path_axis is None or not unlinked):
            with suppress(NoTimelineError):
                plan.add_loop(loop)
    if not plan.timeline.linked:
        names = [site.name for site in program.recording.of_kind(Kind.LATENT, Kind.OBSERVED)]
        raise ModelError(
            f"The sites {quoted(names[:_NAMED])}{' and others' * (len(names) > _NAMED)} have no "
            "order in time: no `scan`, path distribution or `cumsum` leads from one step to the "
            "next. A model with no time needs no filter, so fit it with NumPyro's own `MCMC`. If "
            f"the rows are steps in time, write one step and scan it:\n\n{SCAN_TEMPLATE}"
        )
    for site in unlinked:
        _observe_unlinked(plan, site)
    if seasons := _seasons(plan):
        with suppress(ModelError, StaticPathError):
            return schedule(replace(program, static={*program.static, *seasons}))
    report_deterministic(plan)
    return plan


def _seasons(plan: Schedule) -> list[Var]:
    """The latent sites that link no steps and outlast all the rest, as a long season can."""
    program, timed = plan.program, plan.timeline.timed
    sums = [var for var in timed if var in program.graph.producers]
    sums = [var for var in sums if program.graph.producers[var].name in ("cumsum", "scan")]
    scanned = [row.series for loop in program.recording.loops for row in loop.rows]
    linking = program.graph.ancestors([*sums, *plan.timeline.delayed, *scanned])
    ends = {
        var: timed[var].shift + program.length(var, timed[var].axis)
        for var, site in program.outside.items()
        if site.kind is Kind.LATENT and var in timed and var not in linking
    }
    rest = {var: timing for var, timing in timed.items() if var not in ends}
    spans = replace(plan, timeline=replace(plan.timeline, timed=rest)).spans()
    return [var for var, end in ends.items() if all(end > stop for _, stop in spans)]


def report_deterministic(plan: Schedule) -> None:
    """Add each deterministic site outside the loops that can be computed a step at a time."""
    for site in plan.program.recording.sites:
        if site.kind is Kind.DETERMINISTIC and site.place is not Place.STEP:
            _report(plan, site)


def _observe(plan: Schedule, site: Site) -> bool:
    """Take an observation's longest axis that links steps for time, and say if there was one."""
    program, shape, errors = plan.program, site.distribution.shape, []
    regrouped = dict(program.recording.regrouped).get(site.name)
    for axis in [regrouped.axis] if regrouped else longest_first(site):
        try:
            probe = probe_rows(program, site.value, axis)
            if probe.linked:
                if not regrouped:
                    _check_no_future(program, site, axis, probe)
                plan.add_rows(site, axis, probe)
                return True
        except NoTimelineError as error:
            errors.append(_refusal(program, site, shape[axis], error))
            if shape[axis] > 1 and not isinstance(error.culprit, Loop):
                break  # or else a series' other axis could pass for time
    if errors:
        raise errors[0]
    return False


def _observe_unlinked(plan: Schedule, site: Site) -> None:
    """Schedule an observation that links no steps, as one more series or else as static."""
    shape, spans = site.distribution.shape, plan.spans()
    end = max(stop for _, stop in spans)
    try:
        if site.distribution.batch_shape and (end - shape[0], end) in spans:
            plan.add_rows(site, 0, probe_rows(plan.program, site.value, 0))
        else:
            plan.add(site.name, Need(site.value))
            plan.leading.append(site)
    except NoTimelineError as error:
        if site.distribution.batch_shape:
            raise _refusal(plan.program, site, 0, error) from None
        raise ModelError(
            f"Site {site.name!r} uses a path, but has no axis of steps, so it cannot be placed in "
            "time. If it reads one step, keep that axis in its distribution and its data: write "
            "`x[-1:]` for `x[-1]`, and take `x` from a scan's stacked outputs, not from its last "
            f"carry. If it reads several, observe it in the step of a scan:\n\n{SCAN_TEMPLATE}"
        ) from None


def _report(plan: Schedule, site: Site) -> None:
    """Make a deterministic site static or timed, if it can be either."""
    program, shape = plan.program, plan.program.graph.types[site.value].shape
    behind = program.graph.ancestors([site.value])
    if not any(var in program.loop_of or plan.has_path(var) for var in behind):
        plan.add(site.name, Need(site.value))
        return
    regrouped = dict(program.recording.regrouped).get(site.name)
    for axis in [regrouped.axis] if regrouped else range(len(shape)):
        with suppress(NoTimelineError):
            probe = probe_rows(program, site.value, axis)
            if any(map(plan.has_path, probe.shifts)):
                plan.add_rows(site, axis, probe)
                return


def _check_no_future(program: Program, site: Site, axis: int, probe: Timeline) -> None:
    """A path as long as the data shares its numbering, so `y[t]` must not need `x[t + 1]`."""
    producers, start = program.graph.producers, 0
    data = producers[site.data].inputs[0]
    while (op := producers.get(data)) and op.name in ("slice", "convert_element_type"):
        start += op.params["start_indices"][axis] if op.name == "slice" else 0
        data = op.inputs[0]
    paths = probe.loop_spans(program)
    paths += [
        (t.shift, program.length(var, t.axis))
        for var, t in probe.timed.items()
        if var in program.outside
    ]
    if any(length == program.length(data, axis) and -shift > start for shift, length in paths):
        raise NoTimelineError("depends on a later state than its own step's")


def _refusal(program: Program, site: Site, length: int, error: NoTimelineError) -> Exception:
    loop = error.culprit
    if isinstance(loop, Loop) and loop.path_axis is not None and 2 * loop.length <= length:
        return StaticPathError(loop.sites[-1])
    if any(f"`{name}`" in str(error) for name in _INDEXING):
        return ModelError(
            f"Site {site.name!r} {error}. Index the path once, in the observation's own "
            "distribution and by known integers, as in `level[day]`; or observe it at every step, "
            "with NaN where there is no data. Inside a scan, take its rows through `xs`, not by "
            "index."
        )
    if any(f"`{name}" in str(error) for name in _LOOPING):
        return ModelError(
            f"Site {site.name!r} {error}, whose entries cannot be told apart. Apply that function "
            f"inside the step of a scan:\n\n{SCAN_TEMPLATE}"
        )
    if "`reduce_" not in str(error):
        return ModelError(
            f"Site {site.name!r} {error}, as far as gbfilter can follow its operations. Each "
            "observation may use only the present and the recent past. If the path is a recursion, "
            "or one earlier step such as `x[0]` is all that is needed, keep that in the carry of "
            f"a scan:\n\n{SCAN_TEMPLATE}\n\nOtherwise fit the model with NumPyro's own `MCMC`."
        )
    return ModelError(
        f"Site {site.name!r} {error}, so the model is no state-space model. Each observation may "
        "use only the present and the recent past. Put what it needs in the state, or make that a "
        "static site of its own:\n\n"
        '    offset = numpyro.sample("offset", dist.Normal(0.0, 10.0))  # in place of x.mean()\n'
        f"    numpyro.sample({site.name!r}, dist.Normal(x - offset, 1.0), obs=y)  # x[t] for y[t]"
    )
