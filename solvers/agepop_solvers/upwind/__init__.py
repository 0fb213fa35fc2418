"""Upwind finite volumes in age, under a partitioned Runge-Kutta method in time.

Ordinary cells take the explicit tableau, eight to a row of lanes. Variables take the implicit
one, as do *stiff* cells: those too thin, or emptied too fast, for the step. The tableaux share
their weights, so what leaves one cell enters the next, whatever their kinds.
"""
