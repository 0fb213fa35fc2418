"""Solve a model through its reduction, and rebuild its densities along characteristics."""
