"""The private attributes of NumPyro's distributions."""

import copy
from typing import Any

from numpyro.distributions.batch_util import promote_batch_shape

MIXING_FIELD = "_mixing_distribution"
"""The field in which a mixture keeps the distribution that chooses its component."""


def mask_of(masked: Any) -> Any:
    """The mask of a `MaskedDistribution`: True, False or an array."""
    return masked._mask


def with_batch_shape(distribution: Any, shape: tuple[int, ...]) -> Any:
    """A shallow copy that reports this batch shape. Its parameters are unchanged."""
    changed = copy.copy(distribution)
    changed._batch_shape = shape
    return changed


def with_inferred_batch_shape(distribution: Any) -> Any:
    """A distribution whose parameters were stacked, with the batch shape that they now imply."""
    return promote_batch_shape(distribution)
