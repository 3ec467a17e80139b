"""Prove what in the loop is known and what is random, and choose the state vector.

In: a `Recording` with one loop. Out: its `Structure`, the `Layout` of the state, and findings in
words of where the program is not linear and Gaussian.
"""
