"""Gauss's rule on [-1, 1], found once for each number of nodes."""

import functools

from numpy.polynomial import legendre

gauss = functools.cache(legendre.leggauss)
