"""Newton's method for the stationary equations: damped in logarithms, or plain.

Its steps return whenever they need values, and go on when they are called with them: this is
reverse communication. `driver.py` supplies the values, or else Python does, as it must where a
parameter is among the unknowns.
"""
