"""From a NumPyro program to a state-space model.

In: a program with its arguments. Out: a `StateSpaceModel`, whose `Stage` gives a solver each step.
`reading.py` takes the program through `recording/`, `lowering/` and `analysis/`, in that order.
"""
