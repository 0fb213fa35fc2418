"""State a system of moments as the keys of a model file."""

from collections.abc import Hashable, Mapping
from typing import Any

from agepop.expression import Expr, node, postorder, substitute, to_text
from agepop.model import Model, Variable
from agepop.model.model import LABELS
from agepop.reduction.system import MomentSystem


def table_names(model: Model) -> dict[Hashable, str]:
    """What the printers need to write a model's tables by name."""
    return {values: name for name, values in model.table_values.items()}


def state(system: MomentSystem, parent: Model) -> dict[str, Any]:
    """The arguments of `Model`, but for the parameters. Totals and definitions keep their names."""
    defined = {system.plain_names.get(name, name): expr for name, expr in system.series.items()}
    defined = {name: expr for name, expr in defined.items() if name not in system.variables}
    named = {e: node("name", value=name) for name, e in reversed(defined.items()) if e.args}
    tables = table_names(parent)

    def text(expr: Expr, names: Mapping[Expr, Expr] = named) -> str:
        return to_text(substitute(expr, names), tables)

    def definition(name: str, expr: Expr) -> str:
        return text(expr, {e: leaf for e, leaf in named.items() if leaf.value != name})

    formulas = [e for v in system.variables.values() for e in (v.rate, v.initial)]
    read = {e.value for e in postorder([*formulas, *defined.values()]) if e.op == "table"}
    kept = [name for values, name in tables.items() if values in read]
    return {
        **{key: getattr(parent, key) for key in (*LABELS, "run", "folder", "source")},
        "tables": {name: parent.tables[name] for name in kept},
        "table_values": {name: parent.table_values[name] for name in kept},
        "define": {name: definition(name, expr) for name, expr in defined.items()},
        "variables": {
            name: Variable(
                rate=text(v.rate),
                initial=text(v.initial),
                floor=None if v.floor is None else text(v.floor),
            )
            for name, v in system.variables.items()
        },
    }
