"""The names that a model's expressions may use."""

import math
from collections.abc import Collection, Mapping

from agepop.errors import ModelError
from agepop.expression import AGE, CALLS, TIME, TOTALS, Expr, clip, nearest, node, number, suggest
from agepop.model.formula import Formulas

_ATTRIBUTES = ("density", "cohort", *TOTALS)
_RESERVED = {"a": "age", "t": "time", "pi": "the number π"}


def check_declared(sections: Mapping[str, Collection[str]]) -> None:
    """Refuse a name that is built in, or that two sections declare."""
    declared: dict[str, str] = {}
    for section, names in sections.items():
        for name in names:
            key = f"{section}.{name}"
            if name in _RESERVED and (name != "a" or sections["populations"]):
                raise ModelError(f"{key}: {name!r} stands for {_RESERVED[name]}. Use another name.")
            if declared.setdefault(name, key) != key:
                raise ModelError(f"{key}: {declared[name]} has the same name. Rename one of them.")


def leaves(parameters: Collection[str], formulas: Formulas) -> dict[str, Expr]:
    """What each name stands for, definitions and tables aside."""
    return {
        **({"a": AGE} if formulas.populations else {}),
        "t": TIME,
        "pi": number(math.pi),
        **{name: node("parameter", value=name) for name in parameters},
        **{name: node("variable", value=name) for name in formulas.variables},
        **{f"{x}.{op}": node(op, value=x) for x in formulas.populations for op in _ATTRIBUTES},
        **{
            f"{x}.{name}": _trait(x, name) for x, names in formulas.traits.items() for name in names
        },
    }


def _trait(population: str, name: str) -> Expr:
    if name in (*_ATTRIBUTES, "age", "age_bounds"):
        raise ModelError(
            f"populations.{population}.traits.{name}: every population already has "
            f"{population}.{name}. Give the trait another name."
        )
    return node("trait", value=(population, name))


def check_known(formulas: Formulas, known: Collection[str]) -> None:
    for formula in formulas:
        for name in formula.names():
            if name.value not in known:
                raise formula.error(name, _unknown(name.value, known, formulas.populations))


def _unknown(name: str, known: Collection[str], populations: Collection[str]) -> str:
    owner, _, attribute = name.partition(".")
    if name in populations:
        return f"{name!r} is a population. Write {name}.total, or {name}.density for one age."
    if owner in populations:
        choices = [choice for choice in known if choice.startswith(f"{owner}.")]
        match = nearest(attribute, [choice.partition(".")[2] for choice in choices])
        remedy = f"Did you mean '{owner}.{match}'?" if match else suggest("", choices)
    elif owner in known:
        remedy = f"{owner!r} is not a population: write {owner} alone."
    elif name in CALLS and not nearest(name, known):
        remedy = f"Declare it, or write {name}({', '.join(CALLS[name])}) for the function."
    else:
        remedy = _remedy(name, known, populations)
    return f"unknown name {clip(name)!r}. {remedy}"


def _remedy(name: str, known: Collection[str], populations: Collection[str]) -> str:
    if name in ("a", "age"):
        return "Age is written a." if populations else "A model without populations has no age."
    if name == "time":
        return "Time is written t."
    if owners := [x for x in populations if f"{x}.{name}" in known]:
        return f"Did you mean {clip(f'{owners[0]}.{name}')!r}?"
    if match := nearest(name, known):
        return f"Did you mean {clip(match)!r}?"
    if name == "e":
        return "For a power of e write exp(x)."
    return "Add it under [parameters] or [define]."
