import numpy as np
import pytest
import scipy.stats

import agepop
from agepop import Model, Population, blocks
from agepop.expression import evaluate, parse

A = np.array([0.5, 2.0, 7.0])


@pytest.mark.parametrize(
    ("block", "value"),
    [
        (blocks.holling1(1.5, 1, 2), 1.5),
        (blocks.holling1(3, 1, 2), 2),
        (blocks.ivlev(1.5, 2, 0.5), 1.055267),
        (blocks.holling2(1.5, 2, 1), 1.2),
        (blocks.rosenzweig(1.5, 2, 0.5), 2.449490),
        (blocks.holling3(1.5, 2, 1), 1.384615),
        (blocks.watt2(1.5, 4, 2, 0.5, 0.5), 1.553740),
        (blocks.watt3(1.5, 4, 2, 0.5, 0.5), 1.789202),
        (blocks.beddington_deangelis(1.5, 4, 2, 1, 1), 0.461538),
        (blocks.holling3("a", 2, 3), 2 * A**2 / (A**2 + 9)),
        (blocks.watt2("a", 4, 2, 0.5, 0.2), 2 * (1 - np.exp(-0.5 * A * 4**0.8))),
        (blocks.beddington_deangelis("a", 4, 2, 3, 5), 2 * A / (3 * A + 9)),
        (blocks.gompertz(0.2, 0.1), 0.2 * np.exp(0.1 * A)),
        (blocks.siler(1, 2, 3, 4, 0.1), np.exp(-2 * A) + 3 + 4 * np.exp(0.1 * A)),
        (blocks.gamma_fertility(3, 2.5, 2), 3 * scipy.stats.gamma.pdf(A, 2.5, scale=2)),
        (blocks.gamma_fertility(3, 2.5, 2, start=1), 3 * scipy.stats.gamma.pdf(A, 2.5, 1, 2)),
        (blocks.von_bertalanffy(5, 0.3, 1), 5 - 4 * np.exp(-0.3 * A)),
        (blocks.von_bertalanffy_rate("a", 5, 0.3), 0.3 * (5 - A)),
        (blocks.beverton_holt("a + 1", 2, 3), 2 * (A + 1) / (1 + 3 * (A + 1))),
        (blocks.ricker("a", 2, 0.3), 2 * A * np.exp(-0.3 * A)),
        (blocks.depensatory("a", 2, 0.3, 3), 2 * A**3 / (1 + 0.3 * A**3)),
        (1 - 2 * blocks.gompertz(1, 1) / "a + 1", 1 - 2 * np.exp(A) / (A + 1)),
    ],
    ids=lambda x: str(x)[:30],
)
def test_each_block_has_the_value_of_its_formula(block, value):
    assert evaluate(block.expr, {parse("a"): A}) == pytest.approx(value, abs=1e-6)


def test_blocks_serve_as_rates_and_within_functions_and_reduce():
    fish = Population(
        mortality=0.2,
        fertility=blocks.gamma_fertility(4, 3, "k"),
        recruitment=lambda s: blocks.ricker(s.fish.births, 1, s.k),
        initial="exp(-a)",
    )
    model = Model(parameters={"k": 0.5}, populations={"fish": fish}, run={"until": 3})
    assert model.populations["fish"].recruitment == "1 * fish.births * exp(-k * fish.births)"
    assert len(agepop.reduce(model).variables) == 4
