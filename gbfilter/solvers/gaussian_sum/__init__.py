"""The Gaussian-sum filter, which keeps a few competing accounts of the past.

A `Branching` says what may happen at a step: `anomalies.py` or `regimes.py`. `solver.py` gives each
hypothesis a child for each of those events, `merging.py` brings their number down again, and
`smoother.py` runs back through the merges. `particles.py` samples the children in place of merging.
"""
