"""Results, and ways to look at them.

In: the arrays of a run. Out: a `Result` with its frames, plots and ArviZ data, the exact reference,
and comparisons between results.
"""
