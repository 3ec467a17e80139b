"""A user's tables and time indexes.

In: a call's arguments, as lists, arrays, pandas or xarray objects. Out: NumPy arrays with NaN at
the gaps, and the time index that labels the steps of a result.
"""
