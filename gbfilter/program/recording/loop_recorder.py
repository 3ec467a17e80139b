"""Record a loop by running its step once, on placeholders for the carry and the time.

The step runs in the same trace as the code around it.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.primitives import Messenger

from gbfilter.compat.numpyro_messages import Message, handlers_inside, scan_answer, scan_call
from gbfilter.data.arguments import as_array
from gbfilter.errors import DataError, ModelError, quoted
from gbfilter.program.recording.draft import Draft
from gbfilter.program.recording.handlers import OuterHandlers, with_substitutions
from gbfilter.program.recording.masked_draws import masked_latent_error
from gbfilter.program.recording.placeholders import array_type, output_row, placeholder, row_at
from gbfilter.program.recording.scans import next_carry, promote, scan_length, widen
from gbfilter.program.sites import Kind, Leaf, Loop, Place, Row, Site


class LoopRecorder:
    """Adds loops to a draft. `handler` answers the messages that their steps send."""

    def __init__(self, draft: Draft, handler: Messenger) -> None:
        self.draft, self.handler = draft, handler
        self.rows: list[Row] = []
        self.outer_handlers: OuterHandlers | None = None

    def record_scan(self, msg: Message) -> Any:
        """Record a call of NumPyro's `scan`, and return the answer to its message."""
        step, init, xs, length, reverse, substitutions = scan_call(msg)
        self.draft.check_not_transformed("The scan")
        if self.draft.place is Place.STEP:
            raise self._nesting_error(step, init, xs)
        if reverse:
            raise ModelError("The scan has `reverse=True`. Reverse the data and scan forwards.")
        around, length = handlers_inside(self.handler), scan_length(xs, length)

        def step_at(time: Array, length: int) -> Any:
            self.outer_handlers = OuterHandlers(around, length, partial(self._row, time))
            own_row = partial(self._substituted_row, time, length)
            return with_substitutions(step, substitutions, own_row)

        last, outputs = self.record_loop(step_at, init, xs, length)
        outer, self.outer_handlers = self.outer_handlers, None
        assert outer is not None
        outer.check_unknown(self.draft.anchor)
        return scan_answer(length, last, outputs)

    def record_loop(
        self,
        step_at: Callable[[Array, int], Any],
        init: Any,
        xs: Any,
        length: int | None,
        path_axis: int | None = None,
    ) -> tuple[Any, Any]:
        """Record a loop, and return placeholders for its final carry and its stacked outputs."""
        self.draft.place, self.rows, outside = Place.STEP, [], set(self.draft.sites)
        length, anchor = scan_length(xs, length), self.draft.anchor
        time = placeholder(array_type((), discrete=True), anchor)
        step = step_at(time, length)
        carry, outputs = self._run_step(step, init, jax.tree.map(partial(self._row, time), xs))
        currents, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, outputs))
        last = tuple(placeholder(leaf.before, anchor) for leaf in carry)
        rows = tuple(output_row(current, length, anchor) for current in currents)
        sites = tuple(name for name in self.draft.sites if name not in outside)
        self._check_masks([self.draft.sites[name] for name in sites])
        loop = Loop(carry, tuple(self.rows), time, length, last, rows, sites, path_axis)
        self.draft.loops.append(loop)
        self.draft.place = Place.AFTER
        stacked = jax.tree.unflatten(tree, [row.series for row in rows])
        return jax.tree.unflatten(jax.tree.structure(init), last), stacked

    def _nesting_error(self, step: Any, init: Any, xs: Any) -> ModelError:
        """The refusal of a scan inside a step. Its own step is run once, to learn its sites."""
        outside = set(self.draft.sites)
        with suppress(Exception):  # the refusal is what the user must see
            self._run_step(step, init, jax.tree.map(lambda x: jnp.asarray(x)[0], xs))
        inner = [site for name, site in self.draft.sites.items() if name not in outside]
        if not inner:
            return ModelError(
                "A `scan` with no sites is nested in another, and NumPyro's cannot be nested. Use "
                "`jax.lax.scan` for the inner one."
            )
        cause = (
            f"The `scan` over the sites {quoted(site.name for site in inner)} is nested in "
            "another, and NumPyro's cannot be nested."
        )
        if any(site.kind is Kind.OBSERVED for site in inner):
            return ModelError(
                f"{cause} If the inner scan goes on from one outer step to the next, flatten the "
                "data and scan once over all of it. If each is a series of its own, scan once over "
                "time, with the series in a `numpyro.plate` inside the step."
            )
        return ModelError(
            f"{cause} Draw the inner steps' Gaussian noise as one array, and loop over it with "
            "`jax.lax.scan`:\n\n"
            '    shocks = numpyro.sample("shocks", dist.Normal().expand([substeps]))\n'
            "    state, _ = jax.lax.scan(substep, state, shocks)\n\n"
            "For any other draws, such as Binomial ones, or for a simulator, take a key:\n\n"
            "    keys = jax.random.split(numpyro.prng_key(), substeps)\n"
            "    state, _ = jax.lax.scan(substep, state, keys)"
        )

    def _check_masks(self, step: list[Site]) -> None:
        """A latent site may be masked only along with an observation, as padding is."""
        masked = [site for site in step if site.name in self.draft.masked]
        draws = [site for site in masked if site.kind is Kind.LATENT]
        seen = [site for site in step if site.kind is Kind.OBSERVED and not site.is_factor]
        if draws and seen and not any(site.name in self.draft.masked for site in seen):
            raise masked_latent_error(draws[0].name)

    def _run_step(self, step: Any, init: Any, row: Any) -> tuple[tuple[Leaf, ...], Any]:
        """Run the step, again if it turns out to promote a leaf that started as an integer."""
        paths, tree = jax.tree.flatten_with_path(init)
        initial = [widen(jnp.asarray(leaf)) for _, leaf in paths]
        outside = dict(self.draft.sites)
        while True:
            before = [placeholder(leaf, self.draft.anchor) for leaf in initial]
            # The handler goes on top of the stack too: those around a scan do not see its step.
            with self.handler:
                returned = step(jax.tree.unflatten(tree, before), row)
            after = next_carry(returned, tree, paths)
            promoted = [promote(old, new) for old, new in zip(initial, after, strict=True)]
            if all(old.dtype == new.dtype for old, new in zip(initial, promoted, strict=True)):
                after = [promote(new, old) for old, new in zip(initial, after, strict=True)]
                return tuple(map(Leaf, initial, before, after)), returned[1]
            initial, self.draft.sites = promoted, dict(outside)

    def _row(self, time: Array, series: Any) -> Array:
        self.rows.append(row_at(as_array(series, "the scan's data"), time))
        return self.rows[-1].current

    def _substituted_row(self, time: Array, length: int, msg: Message, value: Any) -> Any:
        """This step's share of what an outer `condition` or `substitute` holds for a site."""
        value = as_array(value, f"the data of {msg['name']!r}")
        if value.ndim <= len(msg["fn"].shape(msg["kwargs"]["sample_shape"])):
            return value
        if len(value) > length:
            raise DataError(
                f"Site {msg['name']!r} is given {len(value)} rows, and the scan has only {length} "
                "steps. Lengthen the scan or shorten the data."
            )
        if len(value) < length:
            self.draft.incomplete = True
            future = jnp.full((length - len(value), *value.shape[1:]), jnp.nan)
            value = jnp.concatenate([value, future])
        return self._row(time, value)
