import dataclasses
import math
import pickle

import numpy as np
import pytest

from agepop.errors import ModelError
from agepop.expression import AGE, ZERO, node, number, postorder, to_text
from agepop.model import Model, Population, Run, Variable


@pytest.fixture
def model():
    return Model(
        name="Prey and predator",
        parameters={"mu": 0.5, "lambda": 2, "self": 1},
        define={"food": "integral(risk * prey.density)", "risk": "exp(-lambda * a)"},
        populations={"prey": Population(mortality="mu + fox * risk", initial="a < pi")},
        variables={"fox": Variable(rate="fox * (food - self)", initial=0.2, floor=0)},
    )


def test_definitions_are_written_into_the_equations_in_any_order(model):
    rate = model.equations.variables["fox"].rate
    assert to_text(rate) == "fox * (integral(exp(-lambda * a) * prey.density) - self)"
    leaves = {part.op for part in postorder([rate]) if not part.args}
    assert leaves == {"variable", "parameter", "age", "density"}


def test_absent_keys_take_their_defaults(model):
    prey = model.equations.populations["prey"]
    assert prey.fertility is prey.effort is prey.quota is prey.inflow is ZERO
    assert prey.recruitment is node("births", value="prey")
    assert prey.max_age is None
    assert model.run == Run(start=0, until=None, every=None, rtol=1e-6)
    assert model.source is None


def test_a_floor_or_a_recruitment_of_zero_is_not_taken_for_an_absent_one(model):
    assert model.equations.variables["fox"].floor is ZERO
    barren = Model(populations={"x": Population(recruitment=0, initial=0)})
    assert barren.equations.populations["x"].recruitment is ZERO


def test_pi_becomes_a_number(model):
    assert model.equations.populations["prey"].initial is node("lt", AGE, number(math.pi))


def test_the_series_are_variables_then_totals_then_definitions_free_of_age(model):
    totals = ["prey.total", "prey.births", "prey.recruits", "prey.catch", "prey.deaths"]
    assert list(model.equations.series) == ["fox", *totals, "food"]


def test_without_populations_a_is_a_name_like_any_other():
    model = Model(parameters={"a": 1}, variables={"y": Variable(rate="a", initial="a")})
    assert model.equations.variables["y"].rate is node("parameter", value="a")


def test_definitions_that_double_at_each_of_many_levels_stay_small():
    define = {f"d{i}": f"d{i + 1} + d{i + 1}" for i in range(1500)} | {"d1500": "y"}
    model = Model(define=define, variables={"y": Variable(rate="d0", initial=1)})
    assert len(postorder([model.equations.variables["y"].rate])) == 1501


def test_a_model_cannot_be_changed(model):
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.name = "other"
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.populations["prey"].mortality = 1
    for mapping in (model.parameters, model.define, model.tables, model.equations.series):
        with pytest.raises(TypeError):
            mapping["mu"] = 1


def test_a_model_keeps_its_own_copy_of_its_arguments():
    parameters = {"k": 1}
    model = Model(parameters=parameters, variables={"y": {"rate": "k", "initial": 0}})
    parameters["k"] = 2
    assert model.parameters == {"k": 1}


def test_with_parameters_shares_the_equations_and_leaves_the_original(model):
    varied = model.with_parameters(self=np.float32(3), **{"lambda": np.int64(4)})
    assert varied.parameters == {"mu": 0.5, "lambda": 4, "self": 3}
    assert model.parameters == {"mu": 0.5, "lambda": 2, "self": 1}
    assert varied.equations is model.equations


def test_a_parameter_spelled_with_the_micro_sign_can_be_set_by_keyword():
    model = Model(parameters={"\u00b5": 1}, variables={"y": Variable(rate="\u00b5", initial=0)})
    assert model.with_parameters(μ=2).parameters == {"\u00b5": 2}


def test_an_unknown_parameter_gets_the_nearest_name(model):
    with pytest.raises(ModelError, match=r"unknown parameter 'lamda'. Did you mean 'lambda'\?"):
        model.with_parameters(lamda=1)


@pytest.mark.parametrize("value", [math.nan, math.inf, 10**400, "1", True, None, 1j])
def test_a_parameter_must_be_a_finite_number(model, value):
    with pytest.raises(ModelError, match=r"parameters.mu: expected a (finite )?number"):
        model.with_parameters(mu=value)


def test_models_are_equal_when_they_state_the_same(model):
    varied = model.with_parameters(mu=1)
    assert varied != model
    assert len({model, varied, varied.with_parameters(mu=0.5)}) == 2
    assert dataclasses.replace(model) == model
    assert dataclasses.replace(model, run=Run(until=3)) != model


def test_a_pickled_model_comes_back_equal(model):
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model
    assert copy.equations.variables["fox"].rate is model.equations.variables["fox"].rate


def test_a_model_shows_its_name_and_its_parts(model):
    assert repr(model) == (
        "<Model 'Prey and predator': populations prey; variables fox; parameters mu, lambda, self>"
    )
