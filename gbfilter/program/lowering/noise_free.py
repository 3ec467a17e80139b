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
    graph, observed = program.graph, _observed(program)
    if program.recording.loops or not observed:
        return False
    behind = graph.ancestors(site.value for site in observed)
    ops = [graph.producers[var] for var in behind if var in graph.producers]
    if not (
        any(op.name in _RECURSIONS for op in ops) or any(_is_lagged(program, s) for s in observed)
    ):
        return False
    steps = max(_longest_axis(program, var) for var in behind)
    return not any(
        site.kind is Kind.LATENT
        and site.name not in program.fixed
        and var in behind
        and 2 * _longest_axis(program, var) > steps
        for var, site in program.outside.items()
    )


def schedule_noise_free(program: Program) -> Schedule:
    """One step for each row of the longest observation; or a single step if there is none."""
    latent = [site.name for site in program.outside.values() if site.kind is Kind.LATENT]
    plan, observed = Schedule(replace(program, fixed=latent)), _observed(program)
    steps = max(max(_batch_shape(site), default=0) for site in observed)
    for site in observed:
        batch = _batch_shape(site)
        if 2 * max(batch, default=0) > steps:  # they all end at the same step
            plan.add(site.name, Need(site.value, Timing(batch.index(max(batch)), -max(batch))))
        elif site.value in program.random or not steps:
            plan.add(site.name, Need(site.value))
            plan.leading.append(site)
    report_deterministic(plan)
    return plan


def _observed(program: Program) -> list[Site]:
    return [site for site in program.outside.values() if site.kind is Kind.OBSERVED]


def _batch_shape(site: Site) -> tuple[int, ...]:
    family = site.distribution
    return family.shape[: len(family.shape) - family.event_dim]


def _longest_axis(program: Program, var: Var) -> int:
    return max(program.graph.types[var].shape, default=1)


def _is_lagged(program: Program, site: Site) -> bool:
    """Whether a site's distribution uses the same series as its data, as an autoregression does."""
    graph = program.graph
    shared = graph.ancestors([site.data]) & graph.ancestors(site.params)
    return any(graph.types[var].shape for var in shared.intersection(graph.inputs))
