"""Solve a model by upwind finite volumes."""
