"""The one loop over time that every solver runs in.

In: a `Job`. Out: whatever its caller records at each step, forwards or backwards.
"""
