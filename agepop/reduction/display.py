"""A reduced model as equations to read."""

from collections.abc import Mapping

from agepop.expression import Expr, node, parse, to_text
from agepop.expression.latex import name_to_latex, to_latex
from agepop.model import Model
from agepop.model.parts import Stated
from agepop.model.typeset import aligned
from agepop.reduction.statement import table_names
from agepop.reduction.system import MomentSystem


def as_text(model: Model, system: MomentSystem, parent: Model) -> str:
    tables = table_names(parent)
    rates = {
        f"{name}'": f"{v.rate}" + ("" if v.floor is None else f", down to a floor of {v.floor}")
        for name, v in model.variables.items()
    }
    constants = {
        name: f"{to_text(integral, tables)} = {model.parameters[name]:.10g}"
        for name, integral in _constants(system).items()
    }
    blocks: dict[str, Mapping[str, object]] = {
        "Equations": rates,
        "where": dict(model.define),
        "Moments": {name: to_text(meaning) for name, meaning in system.meanings.items()},
        "Constants": constants,
        "At the start": {
            name: f"{model.parameters[str(v.initial)]:.10g}"
            if name in system.meanings
            else v.initial
            for name, v in model.variables.items()
        },
        "Parameters": {name: f"{value:.10g}" for name, value in parent.parameters.items()},
    }
    return "\n\n".join(_block(title, rows) for title, rows in blocks.items() if rows)


def as_latex(model: Model, system: MomentSystem, parent: Model) -> str:
    tables = table_names(parent)
    rows = []
    for name, variable in model.variables.items():
        row = rf"\frac{{d}}{{dt}} {name_to_latex(name)} &= {_typeset(variable.rate)}"
        if variable.floor is not None:
            row += rf", \quad {name_to_latex(name)} \ge {_typeset(variable.floor)}"
        rows.append(row)
    rows += [f"{name_to_latex(name)} &= {_typeset(text)}" for name, text in model.define.items()]
    meanings = {**system.meanings, **_constants(system)}
    rows += [f"{name_to_latex(name)} &= {to_latex(e, tables)}" for name, e in meanings.items()]
    return aligned(rows)


def _constants(system: MomentSystem) -> dict[str, Expr]:
    return {
        name: node("integral", weight * shape)
        for name, (weight, shape, key) in system.quadratures.items()
        if not key.endswith(".initial")
    }


def _block(title: str, rows: Mapping[str, object]) -> str:
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:{width}} = {value}" for name, value in rows.items())])


def _typeset(stated: Stated) -> str:
    return to_latex(parse(str(stated)))
