"""The handlers around a scan, applied as NumPyro applies them.

NumPyro hides a scan's step from the handlers around it. `condition`, `substitute` and `replay` pass
their values in beforehand. All others see the sites only afterwards, stacked over time.

What `scope`, `mask`, `scale` and `block` do to a stacked site can be done step by step. Nothing is
known of any other handler, so it is shown the stacked sites, and must leave them as they are.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from gbfilter.compat.numpyro_distributions import with_inferred_batch_shape
from gbfilter.compat.numpyro_messages import Message, after_control_flow
from gbfilter.errors import ModelError
from gbfilter.program.recording.placeholders import unavailable

ALREADY_RECORDED = "already_recorded"
"""Marks the message of a stacked site, which a handler may send on."""

# These change no stacked site's density. `reparam` only writes the same model in other variables.
_HARMLESS = (
    *(handlers.seed, handlers.infer_config, handlers.reparam),
    *(handlers.condition, handlers.substitute, handlers.replay),
)
_DENSITY_FIELDS = ("type", "name", "fn", "value", "is_observed", "scale")


def handler_name(handler: Messenger) -> str:
    """A handler as its user would write it."""
    kind = type(handler)
    return f"`{'handlers.' * (kind.__module__ == handlers.__name__)}{kind.__name__}`"


def with_substitutions(
    body: Callable[..., Any],
    substitutions: Iterable[tuple[str, Any]],
    own_row: Callable[[Message, Any], Any] | None = None,
) -> Callable[..., Any]:
    """A step or a branch under the `condition`, `substitute` and `replay` around it.

    For a step, `own_row` cuts a site's value down to that step's. NumPyro then substitutes sample
    sites alone, whereas in a branch it substitutes any site, and replays none.
    """

    def lookup(kind: str, source: Any, msg: Message) -> Any:
        if own_row and (msg["type"] != "sample" or (kind == "replay" and msg["is_observed"])):
            return None
        value = source.get(msg["name"]) if isinstance(source, Mapping) else source(msg)
        if value is None or own_row is None:
            return value
        return own_row(msg, value["value"] if kind == "replay" else value)

    for kind, source in substitutions:
        if kind == "condition":
            body = handlers.condition(body, condition_fn=partial(lookup, kind, source))
        elif kind == "substitute" or (kind == "replay" and own_row):
            body = handlers.substitute(body, substitute_fn=partial(lookup, kind, source))
    return body


class OuterHandlers:
    """The handlers around one scan, from the outermost to the innermost.

    `row_of` takes the current step's row from an array with one for each of `length` steps.
    """

    def __init__(
        self, stack: Sequence[Messenger], length: int, row_of: Callable[[Array], Array]
    ) -> None:
        self._handlers = [handler for handler in stack if type(handler) not in _HARMLESS]
        self._length, self._row_of = length, row_of
        self._to_show: dict[tuple[int, str], tuple[Messenger, Message]] = {}

    def apply(self, msg: Message) -> bool:
        """Apply them to a site of the step, and say whether it is still visible."""
        for position, handler in reversed(list(enumerate(self._handlers))):
            kind = type(handler)
            if kind not in (handlers.scope, handlers.mask, handlers.scale):
                self._to_show[position, msg["name"]] = handler, dict(msg)
                if kind is handlers.block and handler.hide_fn(msg):
                    _check_can_hide(msg)
                    return False
            elif kind is handlers.scope:
                handler.process_message(msg)
            elif msg["type"] == "sample":
                self._for_this_step(handler, msg).process_message(msg)
        return True

    def check_unknown(self, anchor: Array) -> None:
        """After the scan, show each unknown handler the stacked sites. Raise if it changes one."""
        for handler, msg in self._to_show.values():
            name = handler_name(handler)
            stacked = self._stacked(msg, anchor, name)
            if not _treats_alike(handler, msg, stacked):
                raise ModelError(
                    f"The handler {name} around the scan changes site {msg['name']!r}. NumPyro "
                    "shows it all steps at once, which a filter cannot follow. Apply it to the "
                    f"step instead, as in `scan({name.strip('`')}(step), ...)`."
                )
            handler.postprocess_message(stacked)

    def _for_this_step(self, handler: Messenger, msg: Message) -> Messenger:
        """A mask or a scale, cut down to this step if it has an axis for time."""
        setting = "mask" if type(handler) is handlers.mask else "scale"
        value, given = getattr(handler, setting), msg["value"] is not None
        whole = jnp.broadcast_shapes(msg["fn"].shape(), jnp.shape(msg["value"] if given else 0))
        stacked = (self._length, *whole[: len(whole) - msg["fn"].event_dim])
        sizes = zip_longest(jnp.shape(value)[::-1], stacked[::-1], fillvalue=1)
        if any(own not in (1, size) for own, size in sizes):
            raise ModelError(
                f"{handler_name(handler)} around the scan has shape {jnp.shape(value)}, and site "
                f"{msg['name']!r} has batch shape {stacked} over all steps. Give it that shape, or "
                "move it into the step, around the sites that it is meant for."
            )
        if jnp.ndim(value) < len(stacked):
            return handler
        value = jnp.reshape(value, jnp.shape(value)[-len(stacked) :])
        rows = jnp.broadcast_to(value, (self._length, *jnp.shape(value)[1:]))
        return type(handler)(**{setting: self._row_of(rows)})

    def _stacked(self, msg: Message, anchor: Array, handler: str) -> Message:
        reason = (
            f"The model uses the whole path of {msg['name']!r}, which it takes from the handler "
            f"{handler} around the scan. Return that site from the step, and use the scan's output."
        )

        def stack(row: Any) -> Array:
            like = jax.ShapeDtypeStruct((self._length, *jnp.shape(row)), jnp.result_type(row))
            return unavailable(like, reason, anchor)

        stacked = after_control_flow(msg) | {ALREADY_RECORDED: True}
        if msg["type"] == "sample":
            stacked["fn"] = with_inferred_batch_shape(jax.tree.map(stack, msg["fn"]))
            if msg["value"] is None:
                shape = msg["fn"].shape(msg["kwargs"]["sample_shape"])
                stacked["value"] = jnp.zeros(shape, int if msg["fn"].is_discrete else float)
        stacked["value"] = jax.tree.map(stack, stacked["value"])
        return stacked


def _treats_alike(handler: Messenger, msg: Message, stacked: Message) -> bool:
    """Whether a handler does to a stacked site what was assumed for each step."""
    if type(handler) is handlers.block:
        return bool(handler.hide_fn(stacked)) == bool(handler.hide_fn(msg))
    if type(handler) is handlers.do:  # showing it would send the site to the other handlers again
        return msg["name"] not in (handler.data or ())
    before = _density_fields(stacked)
    handler.process_message(stacked)
    after = _density_fields(stacked)
    return not stacked["stop"] and len(before) == len(after) and all(map(_is_same, before, after))


def _check_can_hide(msg: Message) -> None:
    if msg["type"] == "sample" and msg["value"] is None:
        raise ModelError(
            f"`handlers.block` around the scan hides the latent site {msg['name']!r}, which leaves "
            "it with no density. Expose that site; to leave it out of the result, use `keep=`."
        )


def _density_fields(msg: Message) -> list[Any]:
    """All in a message that bears on the density, down to the distribution's own arrays."""
    return [*map(msg.get, _DENSITY_FIELDS), *jax.tree.leaves(msg.get("fn"))]


def _is_same(before: Any, after: Any) -> bool:
    return before is after or (isinstance(before, str) and before == after)
