"""Decide how a call will be solved.

In: a `Setup`, which holds the user's choices, and the arguments. Out: a `Plan` in words and a
`Job`.
"""
