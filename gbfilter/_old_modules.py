"""Let pickles find the classes that an earlier release kept in other modules."""

import sys

from gbfilter.engine.planning import plan, setup


def register_old_names() -> None:
    """A pickled `Plan` names the first of these modules, and a pickled `Filter` the second."""
    sys.modules["gbfilter.engine.plan"] = plan
    sys.modules["gbfilter.engine.setup"] = setup
