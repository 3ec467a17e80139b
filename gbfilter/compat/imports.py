"""Make NumPyro whole after a lazy import.

ArviZ 1 leaves a lazy stand-in for NumPyro in `sys.modules`. If the next import names a subpackage,
as `import numpyro.distributions` does, Python runs that subpackage twice, and the second copy lacks
its own submodules as attributes. `numpyro.factor` looks one of them up, and fails.
"""

import sys

import numpyro


def restore_submodules() -> None:
    """Give each of NumPyro's packages the attributes that an ordinary import would have."""
    package = numpyro.__name__  # reading any attribute finishes a lazy import
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith(package + ".") and not hasattr(sys.modules[parent], child):
            setattr(sys.modules[parent], child, module)
