"""NumPyro's `cond`, as one sequence of sites whose distributions depend on the predicate."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from gbfilter.compat.numpyro_distributions import with_batch_shape
from gbfilter.compat.numpyro_messages import (
    Message,
    after_control_flow,
    cond_answer,
    cond_call,
    is_cond,
    send,
)
from gbfilter.errors import ModelError, quoted
from gbfilter.program.densities.families import expanded, unwrap
from gbfilter.program.recording.handlers import with_substitutions


class _NewSiteReached(Exception):
    """A branch has come to a site that has no value yet."""


class _Replay(Messenger):
    def __init__(self, values: dict[str, Any]) -> None:
        super().__init__()
        self.values = values
        self.deterministic: dict[str, Any] = {}

    def process_message(self, msg: Message) -> None:
        msg["stop"] = msg["type"] in ("sample", "deterministic", "control_flow")
        if msg["type"] == "deterministic":
            self.deterministic[msg["name"]] = msg["value"]
        elif msg["type"] == "control_flow":
            if not is_cond(msg):
                raise ModelError("A `scan` is inside `cond`. Move the `cond` into its step.")
            msg["value"] = cond_answer(record_cond(msg))
        elif msg["type"] == "sample":
            if msg["name"] not in self.values:
                raise _NewSiteReached(msg)
            msg["value"] = self.values[msg["name"]]


RECORDED = "recorded"
"""The key under which the recorder leaves the value that a site came with, and the one it got."""


def record_cond(msg: Message) -> Any:
    """The result of a `cond`, with each of its sites sent once to the handlers around it.

    Both branches run again for every site, since its distribution may use the sites before it.
    """
    pred, *branches, operand, substitutions = cond_call(msg)
    pred = jnp.asarray(pred, bool)
    if_true, if_false = (with_substitutions(branch, substitutions) for branch in branches)
    values: dict[str, Any] = {}
    while True:
        (reached, first), (other, second) = (
            _run_to_next_site(fn, operand, values) for fn in (if_true, if_false)
        )
        if reached is None and other is None:
            break
        if not (reached and other and _role(reached) == _role(other)):
            names = quoted(dict.fromkeys(msg["name"] for msg in (reached, other) if msg))
            raise ModelError(
                f"The branches of `cond` differ at {names}. Sample the same sites in both, in the "
                "same order; to leave an observation out, set it to NaN."
            )
        values[reached["name"]] = _send_merged_site(pred, reached, other)
    if not (values or first[1] or second[1]):
        return jax.lax.cond(pred, *branches, operand)
    result, deterministic = jax.tree.map(lambda a, b: _select(pred, a, b), first, second)
    for name, value in deterministic.items():
        numpyro.deterministic(name, value)
    return result


def _role(msg: Message) -> tuple[str, bool, bool]:
    return msg["name"], msg["is_observed"], msg["value"] is None


def _send_merged_site(pred: Array, first: Message, second: Message) -> Any:
    """Send a site on, and return the value that the branches go on with.

    In NumPyro the branches have run by then, so no handler can change that value.
    """
    given = None if first["value"] is None else _select(pred, first["value"], second["value"])
    msg = send(
        after_control_flow(first)
        | {"fn": _merged_distribution(pred, first, second), "value": given, "cond_indep_stack": []}
        | {"kwargs": {"rng_key": None, "sample_shape": ()}}
    )
    if RECORDED in msg and (msg[RECORDED][0] is given or msg["type"] == "deterministic"):
        return msg[RECORDED][1]
    if given is None:
        raise ModelError(
            f"A handler around `cond` hides or sets the latent site {first['name']!r}, which the "
            "branches have already used. Apply that handler inside the branches."
        )
    return given


def _run_to_next_site(
    branch: Callable[..., Any], operand: Any, values: dict[str, Any]
) -> tuple[Any, Any]:
    replay = _Replay(values)
    try:
        with replay:
            return None, (branch(operand), replay.deterministic)
    except _NewSiteReached as reached:
        return reached.args[0], None


def _select(pred: Array, first: Any, second: Any) -> Any:
    numbers = isinstance(first, int | float) and isinstance(second, int | float)
    return (
        first
        if first is second or (numbers and first == second)
        else jnp.where(pred, first, second)
    )


def _merged_distribution(pred: Array, first: Message, second: Message) -> Any:
    """One family with selected parameters; or else a mixture with all its weight on one side."""
    if first["scale"] is not None or second["scale"] is not None:
        raise ModelError(
            f"Site {first['name']!r} is scaled inside `cond`. Scale around the `cond`."
        )
    (a, a_mask), (b, b_mask) = unwrap(first["fn"]), unwrap(second["fn"])
    shapes = [msg["fn"].shape(msg["kwargs"]["sample_shape"]) for msg in (first, second)]
    shape = jnp.broadcast_shapes(*shapes)
    batch = shape[: len(shape) - a.event_dim]
    bare_a, bare_b = with_batch_shape(a, ()), with_batch_shape(b, ())
    if operator.eq(*map(jax.tree.structure, (bare_a, bare_b))):
        merged = jax.tree.map(partial(_select, pred), bare_a, bare_b)
        merged = with_batch_shape(merged, jnp.broadcast_shapes(a.batch_shape, b.batch_shape))
    else:
        which = dist.Categorical(logits=jnp.where(jnp.array([pred, ~pred]), 0.0, -jnp.inf))
        merged = dist.MixtureGeneral(
            which.expand(batch),
            [expanded(a, batch), expanded(b, batch)],
            support=a.support if type(a.support) is type(b.support) else dist.constraints.real,
        )
    merged = expanded(merged, batch)
    if a_mask is not None or b_mask is not None:
        a_mask, b_mask = (True if own is None else own for own in (a_mask, b_mask))
        mask = jnp.where(pred, a_mask, b_mask)
        merged = merged.mask(jnp.all(mask, axis=tuple(range(-min(a.event_dim, mask.ndim), 0))))
    return merged.to_event(first["fn"].event_dim - a.event_dim)
