"""The stationary problem: one life in a constant environment z, and the equations that close it.

    u' = F(a, u, z),    u(0) = b(z),        0 = φ(z) + ∫ m(a, u, z) da.

A life is followed one panel of ages after another, by the discontinuous Galerkin method. A panel
ends early where a cohort crosses a threshold, empties or fills, so that all is smooth within it.
"""
