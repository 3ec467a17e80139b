"""Rewrite a vectorised program, or one with several scans, as a single loop over time.

In: a graph and a `Recording` with any number of loops. Out: the same with exactly one.
"""
