"""Gillespie's direct method, written for Bartlett's model alone. Its whole state is two counts."""

import numba
import numpy as np

from benchmarks.cases import Floats


@numba.njit(fastmath=True, error_model="numpy")
def bartlett(
    random: np.random.Generator, runs: int, scale: float, until: float, parameters: Floats
) -> int:
    """The number of events in all the runs, each from 15 prey and 10 predators times `scale`."""
    alpha, beta, gamma, delta = parameters
    beta, delta = beta / scale, delta / scale
    events = 0
    for _ in range(runs):
        x, y, t = 15.0 * scale, 10.0 * scale, 0.0
        while x + y > 0:
            # Cumulative rates, of which the last is the total.
            birth = alpha * x
            death = birth + gamma * y
            conversion = death + delta * x * y
            total = death + beta * x * y
            t += random.standard_exponential() / total
            if t > until:
                break
            draw = random.random() * total
            # Without branches, which cannot be predicted and would add half as much time again.
            x += (draw < birth) - (draw >= death)
            y += (death <= draw) * (draw < conversion) - (birth <= draw) * (draw < death)
            events += 1
    return events
