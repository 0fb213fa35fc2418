"""Whole individuals: the Markov process whose mean a model's equations describe."""
