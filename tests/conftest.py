import os
from importlib.metadata import version

import hypothesis
import matplotlib as mpl
import pytest

# Compiling takes most of the tests' time. JAX 0.10 does it twice as fast with its older emitters.
faster = (
    "--xla_cpu_use_fusion_emitters=false"
    if version("jax").startswith("0.10.")
    else "--xla_llvm_disable_expensive_passes=true"
)
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=1 {faster}")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

mpl.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _every_remedy_works():
    """Whichever test provokes a refusal, the choices that it advises must then be accepted."""
    from tests.remedies import following_every_remedy  # JAX must start after the flags are set

    with following_every_remedy() as failures:
        yield
    assert not failures, "\n\n".join(failures)
