"""Effect handlers, NumPyro's and a user's own, each of which may stand at any place."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam
from numpyro.primitives import Messenger

from tests.generated.productions import VALUES, Productions

STEP_MASK = np.array([True, False, True, True])
PADDING = np.array([[True], [True], [True], [False]])
ENTRY_MASK = VALUES > -0.3
ENTRY_SCALES = np.array([0.5, 1.0, 2.0])


class Place(NamedTuple):
    """What a handler needs to know about where it stands."""

    target: str
    """The site to act on, for a handler that picks one."""
    row: Any
    """Takes an array over time to what this place needs: in a step, its current row."""


def innermost(distribution):
    """The distribution under NumPyro's own `to_event`, `expand` and `mask`."""
    wrappers = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
    while type(distribution) in wrappers:
        distribution = distribution.base_dist
    return distribution


class Edit(Messenger):
    """A user's own handler, which changes one field of one site, on its way out or back."""

    def __init__(self, target, field, change, afterwards=False):
        super().__init__()
        self.target, self.field, self.change, self.afterwards = target, field, change, afterwards

    def process_message(self, msg):
        if not self.afterwards:
            self.edit(msg)

    def postprocess_message(self, msg):
        if self.afterwards:
            self.edit(msg)

    def edit(self, msg):
        if msg["type"] == "sample" and msg["name"] == self.target:
            msg[self.field] = self.change(msg[self.field])


class DoubledScale(handlers.scale):
    """A subclass of one of NumPyro's handlers, which does more than its parent."""

    def process_message(self, msg):
        super().process_message(msg)
        super().process_message(msg)


def shifted(value):
    return None if value is None else value - 0.6


def with_fed_back_in_belief(distribution):
    loc = getattr(innermost(distribution), "loc", 0.0)
    return dist.Normal(loc, 2.0).expand(distribution.shape()).to_event(distribution.event_dim)


def replay(at):
    site = {"type": "sample", "name": at.target, "value": at.row(VALUES)}
    site |= {"is_observed": False, "infer": {}}
    return handlers.replay(trace={at.target: site})


HANDLERS = Productions(
    none=lambda at: nullcontext(),
    block=lambda at: handlers.block(hide=[at.target]),
    block_nothing=lambda at: handlers.block(hide=["absent"]),
    uncondition=lambda at: handlers.uncondition(),
    replay=replay,
    condition=lambda at: handlers.condition(data={at.target: at.row(VALUES)}),
    substitute=lambda at: handlers.substitute(data={at.target: at.row(VALUES)}),
    do=lambda at: handlers.do(data={at.target: at.row(VALUES)}),
    scope=lambda at: handlers.scope(prefix="part"),
    scale=lambda at: handlers.scale(scale=0.4),
    scale_each_entry=lambda at: handlers.scale(scale=ENTRY_SCALES),
    scale_subclass=lambda at: DoubledScale(scale=0.4),
    mask_true=lambda at: handlers.mask(mask=True),
    mask_false=lambda at: handlers.mask(mask=False),
    mask_steps=lambda at: handlers.mask(mask=at.row(STEP_MASK)),
    mask_padding=lambda at: handlers.mask(mask=at.row(PADDING)),
    mask_rows=lambda at: handlers.mask(mask=at.row(STEP_MASK[:, None])),
    mask_entries=lambda at: handlers.mask(mask=at.row(ENTRY_MASK)),
    reparam=lambda at: handlers.reparam(config={"x": LocScaleReparam(0.0)}),
    lift=lambda at: handlers.lift(prior={"drift": dist.Normal(0.0, 0.5)}),
    seed=lambda at: handlers.seed(rng_seed=1),
    trace=lambda at: handlers.trace(),
    infer_config=lambda at: handlers.infer_config(config_fn=lambda _: {"note": 1}),
    own_idle=lambda at: Messenger(),
    own_value=lambda at: Edit(at.target, "value", shifted),
    own_fn=lambda at: Edit(at.target, "fn", with_fed_back_in_belief),
    own_scale=lambda at: Edit(at.target, "scale", lambda _: 0.4),
    own_value_afterwards=lambda at: Edit(at.target, "value", shifted, afterwards=True),
    own_fn_afterwards=lambda at: Edit(at.target, "fn", with_fed_back_in_belief, afterwards=True),
    own_scale_afterwards=lambda at: Edit(at.target, "scale", lambda _: 0.4, afterwards=True),
)
