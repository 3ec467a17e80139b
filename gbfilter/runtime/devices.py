"""Spread calls over JAX's devices, on one machine or, under `jax.distributed`, on several."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import P
from jax.sharding import Mesh

from gbfilter.runtime.compiling import executable
from gbfilter.runtime.random_keys import is_key


def all_devices() -> Mesh | None:
    """Every process's devices along one axis, if there are several."""
    return Mesh(np.array(jax.devices()), ("all",)) if jax.device_count() > 1 else None


def sharded(
    fn: Callable[..., Any],
    mesh: Mesh,
    tree: Any,
    leaves: Sequence[Any],
    mapped: tuple[bool, ...],
    **static: Any,
) -> Callable[[], Any]:
    """A compiled call of `fn` on a tree of arguments, the `mapped` leaves shared among devices.

    Those are split along their first axis, and the results are joined along theirs. The devices
    never wait for each other, so one may take much longer than the rest.
    """
    generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in leaves)
    plain = [np.asarray(jax.random.key_data(x) if is_key(x) else x) for x in leaves]
    settings = (fn, mesh, tree, mapped, generators, tuple(static.items()))
    return partial(executable(_sharded, plain, settings=settings), plain)


@partial(jax.jit, static_argnames="settings")
def _sharded(leaves: list[Any], settings: Any) -> Any:
    fn, mesh, tree, mapped, generators, static = settings

    def share(*leaves: Any) -> Any:
        typed = (
            x if generator is None else jax.random.wrap_key_data(x, impl=generator)
            for x, generator in zip(leaves, generators, strict=True)
        )
        return fn(*tree.unflatten(typed), **dict(static))

    specs = tuple(P("all") if split else P() for split in mapped)
    return jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=P("all"), check_vma=False)(
        *leaves
    )
