"""Schedule a program that has parameters but no latent noise, such as an ODE or ARMA errors.

Given its parameters, such a program has nothing to filter, whatever loop it runs. So that loop is
computed whole, as the program wrote it, and the steps only score its rows against the data.
"""

from dataclasses import replace

from gbfilter.graph.flat import Var
from gbfilter.program.lowering.step_alignment import Schedule, report_deterministic
from gbfilter.program.lowering.time_axes import Need, Program, Timing
from gbfilter.program.sites import Kind, Site

# `odeint` and its like hide their loop behind a derivative rule.
_RECURSIONS = ("scan", "while", "cumsum", "cumprod", "conv_general_dilated", "custom_vjp_call")


def is_noise_free(program: Program) -> bool:
    """Whether the data has an order in time, and no latent site has an entry for each step."""
    graph, observed = program.graph, program.outside_of_kind(Kind.OBSERVED)
    if program.recording.loops or not observed:
        return False
    targets = [site.value for site in observed]
    recursive = any(op.name in _RECURSIONS for op in graph.ops_for(targets))
    if not (recursive or any(_is_lagged(program, site) for site in observed)):
        return False
    behind = graph.ancestors(targets)
    steps = max(_longest_axis(program, var) for var in behind)
    drawn = {s.value for s in program.outside_of_kind(Kind.LATENT) if s.name not in program.fixed}
    return not any(2 * _longest_axis(program, var) > steps for var in drawn & behind)


def schedule_noise_free(program: Program) -> Schedule:
    """One step for each row of the longest observation; or a single step if there is none."""
    latent = [site.name for site in program.outside_of_kind(Kind.LATENT)]
    plan = Schedule(replace(program, fixed=latent))
    observed = program.outside_of_kind(Kind.OBSERVED)
    steps = max(max(site.distribution.batch_shape, default=0) for site in observed)
    for site in observed:
        batch = site.distribution.batch_shape
        if 2 * max(batch, default=0) > steps:  # they all end at the same step
            plan.add(site.name, Need(site.value, Timing(batch.index(max(batch)), -max(batch))))
        elif site.value in program.random or not steps:
            plan.add(site.name, Need(site.value))
            plan.leading.append(site)
    report_deterministic(plan)
    return plan


def _longest_axis(program: Program, var: Var) -> int:
    return max(program.graph.types[var].shape, default=1)


def _is_lagged(program: Program, site: Site) -> bool:
    """Whether a site's distribution uses the same series as its data, as an autoregression does."""
    graph = program.graph
    shared = graph.ancestors([site.data]) & graph.ancestors(site.params)
    return any(graph.types[var].shape for var in shared.intersection(graph.inputs))
