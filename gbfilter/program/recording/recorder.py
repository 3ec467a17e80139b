"""Run a NumPyro program under a JAX trace, and answer each message that it sends.

Sites go to a `SiteRecorder` and scans to a `LoopRecorder`. Both write to one `Draft`.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from gbfilter.compat.numpyro_messages import (
    Message,
    cond_answer,
    handlers_inside,
    is_cond,
    is_scan,
    without_validation,
)
from gbfilter.errors import ModelError
from gbfilter.program.recording.cond import RECORDED, record_cond
from gbfilter.program.recording.draft import Draft
from gbfilter.program.recording.handlers import ALREADY_RECORDED
from gbfilter.program.recording.loop_recorder import LoopRecorder
from gbfilter.program.recording.params import Params
from gbfilter.program.recording.paths.recursion import PathChoices
from gbfilter.program.recording.placeholders import unavailable
from gbfilter.program.recording.site_recorder import SiteRecorder
from gbfilter.program.sites import Place, Recording


def record(
    program: Callable[[], Any], params: Params, anchor: Array, paths: PathChoices
) -> Recording:
    """Record `program()`. `anchor` is any tracer of the current trace.

    A site that is a whole path becomes a loop, as far as `paths` allows.
    """
    draft = Draft(anchor)
    with without_validation(), _Recorder(draft, params, paths):
        program()
    params.check_all_used(draft.sites)
    return draft.finish()


class _Recorder(Messenger):
    """The outermost handler: it answers every message, and lets none through to a caller's."""

    def __init__(self, draft: Draft, params: Params, paths: PathChoices) -> None:
        super().__init__()
        self.anchor = draft.anchor
        self.loops = LoopRecorder(draft, self)
        self.sites = SiteRecorder(draft, self.loops, params, paths)

    def process_message(self, msg: Message) -> None:
        msg["stop"], given = True, msg.get("value")
        if ALREADY_RECORDED not in msg:
            self._answer(msg)
            msg[RECORDED] = given, msg.get("value")

    def _answer(self, msg: Message) -> None:
        is_site = msg["type"] in ("sample", "deterministic")
        outer_handlers = self.loops.outer_handlers
        if is_site and outer_handlers and not outer_handlers.apply(msg):
            return
        match msg["type"]:
            case "sample":
                msg["value"] = self.sites.record_sample(msg)
            case "deterministic":
                self.sites.record_deterministic(msg["name"], msg["value"])
            case "param":
                self.sites.record_param(msg)
            case "plate" if msg["value"] is None:
                raise ModelError(
                    f"Plate {msg['name']!r} subsamples, and a filter uses all of its data. "
                    "Remove `subsample_size`."
                )
            case "prng_key" if msg["kwargs"]["rng_key"] is None:
                msg["value"] = self._key()
            case "control_flow" if msg["value"] is not None:  # a handler has answered it
                pass
            case "control_flow" if is_scan(msg):
                msg["value"] = self.loops.record_scan(msg)
            case "control_flow" if is_cond(msg):
                msg["value"] = cond_answer(record_cond(msg))
            case "control_flow":
                raise ModelError(
                    f"The model uses the control flow {msg['fn']!r}, which cannot be read. Use "
                    "`scan` and `cond` from `numpyro.contrib.control_flow`."
                )

    def _key(self) -> Array:
        """Handlers ask for keys that they may never use, so only a use can be refused."""
        reason = (
            "The model draws random numbers with `numpyro.prng_key` outside the scan. Draw them "
            "with `numpyro.sample`, and give any randomly initialised parameter in `params=`."
        )
        if any(isinstance(handler, handlers.block) for handler in handlers_inside(self)):
            reason = (
                "`handlers.block` hides a latent site or a whole scan, which leaves random values "
                "with no density. Name the sites to hide with `hide=[...]`, and hide no latent one."
            )
        elif self.sites.draft.place is Place.STEP:
            return self.sites.record_key()
        return unavailable(jax.eval_shape(jax.random.key, 0), reason, self.anchor)
