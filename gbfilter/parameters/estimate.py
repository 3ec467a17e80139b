"""What `MAP` returns when it has integrated out a site with a flat prior."""

from collections.abc import Mapping
from typing import Any

import jax


class Estimate(dict[str, Any]):
    """Values for `params=`, from which the posterior mean of such a site can be looked up too.

    That site is no key, so `Filter(model, params=estimate)` keeps its diffuse start.
    """

    def __init__(self, values: Any = (), integrated_out: Mapping[str, Any] | None = None) -> None:
        super().__init__(values)
        self.integrated_out = dict(integrated_out or {})

    def __missing__(self, name: str) -> Any:
        return self.integrated_out[name]


jax.tree_util.register_pytree_with_keys(
    Estimate,
    lambda estimate: (
        [(jax.tree_util.DictKey(name), estimate[name]) for name in sorted(estimate)],
        tuple(sorted(estimate)),
    ),
    lambda names, values: Estimate(zip(names, values, strict=True)),
)
