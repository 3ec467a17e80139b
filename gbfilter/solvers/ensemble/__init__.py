"""Solvers that hold equally weighted members, and move them linearly."""
