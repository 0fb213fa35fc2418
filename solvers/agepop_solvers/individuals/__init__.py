"""Whole individuals, as a piecewise deterministic Markov process that is simulated by thinning.

Individuals are kept in *cells*, one for each population and band of ages. Over a *box* of times,
ages, traits and sums, interval arithmetic bounds each hazard h by H. Events are proposed at the
rate H and accepted with the probability h / H, which is exact (Lewis and Shedler 1979). The box is
renewed only when the state leaves it, as in the rejection-based method of Thanh, Priami and Zunino
(2014). Between events, variables and traits follow their differential equations.
"""
