"""Whole individuals: the Markov process whose mean a model's equations describe."""

MAX_INDIVIDUALS = 1_000_000
