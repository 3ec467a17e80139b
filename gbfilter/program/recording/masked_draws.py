"""Check that a masked latent site may be drawn as if it were not masked.

A mask takes a site's density away, and leaves its value free. Drawing it all the same changes
nothing as long as no other density depends on the masked entries. That holds for the padding at the
end of a sequence, and for a draw that `jnp.where` discards.
"""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta
from numpyro.infer import init_to_uniform
from numpyro.infer.util import compute_log_probs

from gbfilter.compat.numpyro_messages import without_validation
from gbfilter.errors import ModelError
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.program.densities.families import unwrap

_TRIALS = 16  # two discrete draws may happen to agree


def masked_latent_error(name: str) -> ModelError:
    """The refusal of a site whose mask matters."""
    return ModelError(
        f"Latent site {name!r} is masked, which leaves it with no density, and other sites depend "
        "on it. Remove its mask: to skip a step, mask only the observation, and for a vague prior "
        "give a large scale."
    )


def check_masked_draws(
    model: Callable[[], Any], params: Mapping[str, Any], names: Collection[str]
) -> None:
    """Raise if NumPyro's densities change with the masked entries of these sites."""

    def program() -> Any:
        # As JAX arrays, which a draw can index, in the precision of this attempt.
        values = jax.tree.map(lambda x: jnp.asarray(np.array(x)), dict(params))
        return handlers.substitute(model, values)()

    def latent_sites(key: Array) -> dict[str, Any]:
        randomised = handlers.substitute(handlers.seed(program, key), substitute_fn=_random_value)
        sites = handlers.trace(randomised).get_trace().items()
        return {name: s for name, s in sites if s["type"] == "sample" and not s["is_observed"]}

    def affects_density(key: Array) -> dict[str, Array]:
        first, second = map(latent_sites, jax.random.split(key))
        # A point mass must follow the sites before it, as it does in the filter.
        values = {name: site["value"] for name, site in first.items() if not _is_delta(site)}

        def densities(values: dict[str, Array]) -> Array:
            values = _by_names_in_the_step(values) | values
            found, _ = compute_log_probs(handlers.seed(program, key), (), {}, values, False)
            return jnp.concatenate([jnp.ravel(x) for x in found.values()])

        def changes(name: str) -> Array:
            _, mask = unwrap(first[name]["fn"])
            moved = jnp.where(mask, first[name]["value"], second[name]["value"])
            both = jnp.stack([first[name]["value"], moved])  # by one code, and so rounded alike
            before, after = jax.lax.map(lambda x: densities(values | {name: x}), both)
            return ~jnp.allclose(after, before, rtol=1e-9, atol=0, equal_nan=True)

        return {name: changes(name) for name in names if name in first}

    keys = jax.random.split(jax.random.key(0), _TRIALS)
    with without_validation(), handlers.block():
        try:
            found = _in_a_precision_that_runs(affects_density, keys)
        except RuntimeError as error:  # NumPyro cannot score a site that its mask has enlarged
            raise masked_latent_error(next(iter(names))) from error
    for name, flags in found.items():
        if flags.any():
            raise masked_latent_error(name)


def _in_a_precision_that_runs(fn: Callable[[Array], Any], keys: Array) -> Any:
    """`fn` at each key. NumPyro's scan takes a carry that starts as `int32` only in 32 bits."""
    try:
        return _map_over_keys(trace_function(fn, keys[0]), keys)
    except TypeError:
        with jax.enable_x64(False):
            return _map_over_keys(trace_function(fn, keys[0]), keys)


def _by_names_in_the_step(values: dict[str, Array]) -> dict[str, Array]:
    """NumPyro substitutes in a scan before a `scope` around it has added its prefix."""
    return {
        name[divider.end() :]: value
        for name, value in values.items()
        for divider in re.finditer(r"\W", name)
    }


def _is_delta(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and isinstance(unwrap(site["fn"])[0], Delta)


def _random_value(site: dict[str, Any]) -> Any:
    """A random value in a site's support, unless it has a value already."""
    return init_to_uniform(site) if site.get("value") is None and not _is_delta(site) else None


@jax.jit
def _map_over_keys(fn: TracedFunction, keys: Array) -> Any:
    return jax.lax.map(fn, keys)
