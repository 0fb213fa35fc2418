"""Collocation on cohorts: the solver that follows characteristics.

Between steps, what the cohorts carry is held on *panels* of age. Fixed *edges* cut the age axis
into *stages*, inside which all rates are smooth. A step tiles age and time with *elements* of
8 by 8 Gauss nodes, solves for a few scalars at its eight times, and leaves new panels behind.
"""
