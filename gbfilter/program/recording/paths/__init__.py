"""Distributions over whole paths, as the loops that they stand for."""
