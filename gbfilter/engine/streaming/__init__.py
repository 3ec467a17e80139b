"""Continue a run with later data, in the same process or from a file.

In: a `State` and the new rows. Out: the job and the summary of those rows.
"""
