"""A random point, and the log joint there as NumPyro defines it."""

from operator import itemgetter
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from tests.generated.handlers import innermost


class Point(NamedTuple):
    log_joint: float
    sites: dict
    """NumPyro's trace."""
    drawn: np.ndarray
    """Every number that was chosen freely."""


class Conventions(Messenger):
    """Spells out for NumPyro what gbfilter documents that it reads differently."""

    def __init__(self, fn, choose, drawn):
        super().__init__(fn)
        self.choose, self.drawn = choose, drawn

    def process_message(self, msg):
        if msg["type"] != "sample":
            return
        if msg["value"] is None:  # freed after its scan has run, where `substitute` skips it
            msg["value"] = self.choose(msg)
        fn, value = msg["fn"], np.asarray(msg["value"])
        fixed = not msg["is_observed"] and not np.isin(value, self.drawn).any()
        fixed &= not msg["name"].endswith("y")  # its density depends on other sites, so it counts
        if fixed and not msg.get("_control_flow_done") and type(innermost(fn)) is not dist.Delta:
            msg["fn"] = fn.mask(False)  # a site fixed outside the scan adds no density
        elif np.isnan(value).any():  # NaN is a gap
            present = ~np.isnan(value).any(tuple(range(-fn.event_dim, 0)))
            msg["fn"], msg["value"] = fn.mask(present), jnp.nan_to_num(value)


def loop(step, carry, xs, length=None, reverse=False):
    """`lax.scan` in Python, so that nothing compiles and each step can get new random values.

    JAX's own loop under `disable_jit` rejects the arrays that NumPyro keeps in a trace's metadata.
    """
    rows, order = [], slice(None, None, -1 if reverse else 1)
    for t in range(length or len(jax.tree.leaves(xs)[0]))[order]:
        carry, output = step(carry, jax.tree.map(itemgetter(t), xs))
        rows.append(jax.tree.leaves(output))
    stacked = [jnp.asarray(np.stack(leaves)) for leaves in zip(*rows[order], strict=True)]
    return carry, jax.tree.unflatten(jax.tree.structure(output), stacked)


def branch(predicate, if_true, if_false, *operands):
    """`lax.cond` in Python. NumPyro relies on the result being flattened and rebuilt."""
    return jax.tree.map(lambda leaf: leaf, (if_true if predicate else if_false)(*operands))


def random_point(program, seed, moved=()):
    """Run the program with a random value at each site that it leaves free.

    A seed always gives the same values, except that those among `moved` get one added.
    """
    rng, drawn = np.random.default_rng(seed), []

    def choose(site):
        if site["type"] != "sample" or site["value"] is not None:
            return None
        base, shape = innermost(site["fn"]), site["fn"].shape(site["kwargs"]["sample_shape"])
        if type(base) is dist.Delta:
            return jnp.broadcast_to(base.v, shape)
        if base.is_discrete:
            value = rng.integers(0, 2, shape)
        elif base.support is dist.constraints.positive:
            value = rng.lognormal(-1.0, 0.5, shape)
        else:
            value = rng.normal(size=shape)
        value = value + np.isin(value, moved)
        drawn.extend(np.ravel(value))
        return jnp.asarray(value)

    model = handlers.substitute(program, program.params)
    if "replay" in program.choices.values():  # a replayed scan first draws each step
        model = handlers.seed(model, 0)
    model = Conventions(handlers.substitute(model, substitute_fn=choose), choose, drawn)
    in_python = mock.patch.multiple("jax.lax", scan=loop, cond=branch)
    with jax.disable_jit(), in_python, numpyro.validation_enabled(False):
        log_joint, sites = log_density(model, (jnp.asarray(program.data),), {}, {})
    return Point(float(log_joint), sites, np.array(drawn))


def masked_entries(site):
    """The values that a latent site's mask hides, and their log density without the mask."""
    if parts := [masked_entries(part) for part in site.get("parts", ())]:
        return [x for hidden, _ in parts for x in hidden], sum(density for _, density in parts)
    fn, value, base = site["fn"], site["value"], innermost(site["fn"])
    if type(base) is dist.Normal and site["scale"] is not None:  # the model draws it sharpened
        merged = (1,) * fn.event_dim
        power = np.reshape(site["scale"], np.shape(site["scale"]) + merged)
        base = dist.Normal(base.loc, base.scale / np.sqrt(power))
    masked = np.asarray(fn.log_prob(value)) == 0
    if not masked.any() or not np.size(value):
        return [], 0.0
    entries = masked.reshape(masked.shape + (1,) * fn.event_dim)
    events = masked.reshape(masked.shape + (1,) * (fn.event_dim - base.event_dim))
    hidden = np.extract(*np.broadcast_arrays(entries, value))
    return [] if base.is_discrete else list(hidden), np.sum(
        events * np.asarray(base.log_prob(value))
    )
