"""Prove that a model may be cut up: into independent series, or into consecutive pieces of time.

In: a `StateSpaceModel`. Out: the model of one series of a plate, a refusal to resume, or a longer
model of which this one is the first piece.
"""
