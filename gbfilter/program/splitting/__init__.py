"""Prove that a model may be cut up: into independent series, or into consecutive pieces of time.

In: a `StateSpaceModel`. Out: the model of one series of a plate, or a refusal to resume.
"""
