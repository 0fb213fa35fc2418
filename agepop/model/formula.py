"""A model's expressions as parsed, each with the key and text that an error must show."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from agepop.errors import ModelError
from agepop.expression import (
    MAX_SYMBOLS,
    Expr,
    Span,
    count_symbols,
    number,
    parse_with_places,
    point_at,
)
from agepop.model.checks import located
from agepop.model.parts import Population, Stated, Trait, Variable, stated_keys


class Formula:
    def __init__(self, key: str, stated: Stated) -> None:
        self.key = key
        self.text = str(stated)
        self.places: dict[Expr, Span] = {}
        with located(key):
            if isinstance(stated, int | float):
                self.expr = number(stated)
            else:
                self.expr, self.places = parse_with_places(self.text)

    def names(self) -> list[Expr]:
        """The `name` nodes, from left to right."""
        return [part for part in self.places if part.op == "name"]

    def error(self, part: Expr, problem: str) -> ModelError:
        """An error that points at `part` of the expression."""
        message = f"{self.key}: {problem}"
        span = self.places.get(part)
        return ModelError(message if span is None else point_at(self.text, span, message))


@dataclass(frozen=True)
class Formulas:
    """All that a model states. Keys at their defaults are absent."""

    definitions: Mapping[str, Formula]
    populations: Mapping[str, Mapping[str, Formula]]
    variables: Mapping[str, Mapping[str, Formula]]
    traits: Mapping[str, Mapping[str, Mapping[str, Formula]]]
    """By population, then by trait, then by key."""

    def __iter__(self) -> Iterator[Formula]:
        yield from self.definitions.values()
        traits = [trait for carried in self.traits.values() for trait in carried.values()]
        for part in (*self.populations.values(), *traits, *self.variables.values()):
            yield from part.values()


def parse_formulas(
    define: Mapping[str, Stated],
    populations: Mapping[str, Population],
    variables: Mapping[str, Variable],
) -> Formulas:
    reader = _Reader()
    return Formulas(
        reader.entries("define", define),
        reader.parts("populations", populations),
        reader.parts("variables", variables),
        {x: reader.parts(f"populations.{x}.traits", p.traits) for x, p in populations.items()},
    )


class _Reader:
    """Parses the formulas of one model, and counts their symbols before it does."""

    def __init__(self) -> None:
        self._room = MAX_SYMBOLS

    def parts(
        self, section: str, parts: Mapping[str, Population | Trait | Variable]
    ) -> dict[str, dict[str, Formula]]:
        return {x: self.entries(f"{section}.{x}", stated_keys(part)) for x, part in parts.items()}

    def entries(self, section: str, entries: Mapping[str, Stated]) -> dict[str, Formula]:
        return {key: self._formula(f"{section}.{key}", stated) for key, stated in entries.items()}

    def _formula(self, key: str, stated: Stated) -> Formula:
        self._room -= count_symbols(str(stated), self._room + 1)
        if self._room < 0:
            raise ModelError(
                f"{key}: a model's formulas may have {MAX_SYMBOLS:,} symbols in all. "
                "Name repeated parts under [define], and keep data in files under [tables]."
            )
        return Formula(key, stated)
