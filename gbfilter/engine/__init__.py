"""Choose a solver, and run it through time.

In: a program, the user's choices and a call's arguments. Out: the arrays of a result, and the
`State` from which a later call can resume.
"""
