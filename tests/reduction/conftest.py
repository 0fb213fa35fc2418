import numpy as np
import pytest

import agepop


@pytest.fixture
def one():
    """A model of one population `x`, from its keys."""

    def build(parameters=None, define=None, variables=None, **keys):
        population = {"mortality": 0.5, "initial": "exp(-a)", **keys}
        return agepop.Model(
            parameters=parameters, define=define, variables=variables, populations={"x": population}
        )

    return build


@pytest.fixture
def agree():
    """Hold the reduced run to the characteristic one in every series and density."""

    def check(model, until=4, rtol=1e-8):
        span = {"until": until, "every": (until - model.run.start) / 4}
        truth = agepop.simulate(model, **span, rtol=rtol / 100)
        run = agepop.simulate(model, **span, rtol=rtol, method="reduced")
        assert run.names == truth.names
        ages = np.arange(0.0123, 12, 0.0917)
        pairs = {name: (run[name], truth[name]) for name in truth}
        pairs |= {f"sum of {n}": (run.accumulated(n), truth.accumulated(n)) for n in truth}
        for name in model.populations:
            pairs[name] = run.density(name, run.t, ages), truth.density(name, run.t, ages)
        for name, (got, expected) in pairs.items():
            assert np.abs(got - expected).max() <= 10 * rtol * np.abs(expected).max(), name
        return truth

    return check
