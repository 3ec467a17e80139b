"""Choose a solver, and run it through time."""
