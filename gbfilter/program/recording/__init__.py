"""Run the program once under a JAX trace, with a placeholder wherever it is random.

In: a program with its arguments. Out: a graph, and a `Recording` of the sites and the scans in it.
"""
