"""Run jobs: one series, many series, several pooled, a forecast, or the tuning of a noise rule.

In: a `Job`. Out: its results as NumPy arrays.
"""
