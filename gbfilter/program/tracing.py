"""Whether a call is an ordinary one, or part of the caller's `jit`, `grad` or `vmap`."""

import jax
from jax.extend import core


def inside_transformation() -> bool:
    """True under any JAX transformation, even if no argument is traced."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != core.get_opaque_trace_state())
