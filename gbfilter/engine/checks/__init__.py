"""Find what is wrong with the inputs before a run, or with the numbers after it.

In: a `Job`, and after the run its summary. Out: errors and warnings that name the site and step.
"""
