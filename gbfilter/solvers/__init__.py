"""The filtering and smoothing algorithms.

A solver takes its state from the previous step, one step of the model (a `Stage`), and the
divergence and noise rule (a `Scoring`). It returns its new state and an `Info`, which holds the
beliefs before and after the observation and the log predictive density. `base.py` is the interface,
`beliefs.py` the distributions, and `analysis.py` the Gaussian update that most solvers share.
"""
