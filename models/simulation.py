"""Draw a true path and its data from a program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers


def simulate(
    model: Callable[..., Any],
    rng_key: Array,
    steps: int,
    *,
    outliers: float = 0.0,
    outlier_scale: float = 10.0,
    per_entry: bool = False,
    **settings: Any,
) -> dict[str, np.ndarray]:
    """Draw a series from a model, with outliers if you ask for them.

    Args:
        model: A program that takes `steps`, and samples its observation as `"y"`.
        rng_key: The same key gives the same path and clean data, whatever the contamination.
        steps: The length of the series.
        outliers: The share of observations whose error is replaced. `"outlier"` marks them.
        outlier_scale: The standard deviation of those errors, in the data's units.
        per_entry: Whether entries are replaced one by one, and not a whole step at a time.
        **settings: The model's other keyword arguments.

    Returns:
        The value of every site by name, in float64, and `"outlier"`.

    Examples:
        >>> import jax, gbfilter as gb
        >>> sorted(gb.models.simulate(gb.models.local_level, jax.random.key(0), 5, outliers=0.1))
        ['level', 'level0', 'outlier', 'y']
    """
    if not 0 <= outliers <= 1:
        raise ValueError(f"`outliers` is a share, between 0 and 1; got {outliers!r}.")
    with jax.enable_x64(True):
        model_key, which_key, error_key = jax.random.split(rng_key, 3)
        trace = handlers.trace(handlers.seed(model, model_key)).get_trace(steps=steps, **settings)
        sites = {
            n: s["value"] for n, s in trace.items() if s["type"] in ("sample", "deterministic")
        }
        y = sites["y"]
        shape = y.shape if per_entry else y.shape[:1] + (1,) * (y.ndim - 1)
        sites["outlier"] = jnp.broadcast_to(
            jax.random.bernoulli(which_key, outliers, shape), y.shape
        )
        if outliers:
            gross = trace["y"]["fn"].mean + outlier_scale * jax.random.normal(error_key, y.shape)
            sites["y"] = jnp.where(sites["outlier"], gross, y)
        return {name: np.array(value) for name, value in sites.items()}
