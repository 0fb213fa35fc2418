"""A model in the form that the solvers share: unknowns, formulas, landmarks and a program."""
