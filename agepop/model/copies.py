"""Copies of a model to compute with. They are not checked, and their text does not change."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

from agepop.model.model import Model

AnyModel = TypeVar("AnyModel", bound=Model)


def with_attributes(model: AnyModel, **attributes: Any) -> AnyModel:
    other = copy.copy(model)
    vars(other).update(attributes)
    return other


def with_equations(model: AnyModel, **changes: Any) -> AnyModel:
    return with_attributes(model, equations=replace(model.equations, **changes))
