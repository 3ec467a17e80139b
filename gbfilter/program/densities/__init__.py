"""The distribution at one site.

In: a NumPyro distribution. Out: its `Family`, which is fixed, and the parameters from which that
makes a `Law` to draw from and to score with.
"""
