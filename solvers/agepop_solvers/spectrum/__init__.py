"""The response of a linearised life to a change exp(λ t), for eight values of λ at a time.

    v' = (A - λ M) v + B,        R(λ) = ∫ C v da + Σ (E + λ F) v⁻,

where the sum is over the edges, at which v may also jump. A, B and C are polynomials on each panel.
The method is the discontinuous Galerkin one that gave the profile. A panel is cut into as many
pieces as λ needs, and the polynomials are interpolated there.
"""
