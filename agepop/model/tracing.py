"""Call a rate that is a Python function once, on symbols, and keep the text of what it does."""

import inspect
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from agepop.errors import ModelError
from agepop.expression import MAX_NESTING, Expr, node, postorder, to_text
from agepop.expression.symbol import Symbol, tree_of
from agepop.model import checks
from agepop.model.advice import explain
from agepop.model.frozen import FrozenMap
from agepop.model.parts import Population, Stated, Trait, Variable

Part = TypeVar("Part", Population, Trait, Variable)

_LARGEST_REPEAT = 40
_SIGNATURES = "Write lambda a, s: ... for what varies with age, and lambda s: ... otherwise."


def is_piece(name: str) -> bool:
    """Whether a definition only names a piece of a traced function, and so is no series."""
    return re.fullmatch(r"_piece\d+", name) is not None


class Names:
    """The `s` of a function: `s.mu` or `s["mu"]` is the symbol for the model's name `mu`."""

    def __init__(
        self, declared: Collection[str], owners: Collection[str], prefix: str = ""
    ) -> None:
        self.__declared, self.__owners, self.__prefix = declared, owners, prefix

    def __getitem__(self, key: str) -> Any:
        name = self.__prefix + key
        if name not in self.__declared:  # Python normalises attributes, the micro sign to mu
            spellings = (x for x in self.__declared if unicodedata.normalize("NFKC", x) == name)
            name = next(spellings, name)
        if name in self.__owners:
            return Names(self.__declared, (), f"{name}.")
        return Symbol(node("name", value=name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __bool__(self) -> bool:
        raise ModelError(f"expected a test, not {self!r}.")

    def __repr__(self) -> str:
        if self.__prefix:
            return f"a whole population. Write s.{self.__prefix}total or s.{self.__prefix}density"
        return "s itself. Write s.t for time, and s.mu for the name mu"

    __iter__ = None


class Tracer:
    """Turns the functions and symbols of one model into text."""

    def __init__(self, declared: Collection[str], populations: Mapping[str, Population]) -> None:
        traits = [f"{x}.{name}" for x, part in populations.items() for name in part.traits]
        self._names = Names({*declared, *traits}, populations)
        self._unused = (x for n in itertools.count(1) if (x := f"_piece{n}") not in declared)
        self.pieces: dict[str, Stated] = {}
        """The definitions that the texts need."""

    def parts(self, section: str, parts: Mapping[str, Part]) -> FrozenMap[Part]:
        return FrozenMap({x: self._part(f"{section}.{x}", part) for x, part in parts.items()})

    def entries(self, section: str, entries: Mapping[str, Any]) -> FrozenMap[Any]:
        return FrozenMap({x: self._entry(f"{section}.{x}", given) for x, given in entries.items()})

    def _part(self, key: str, part: Part) -> Part:
        return replace(part, **self.entries(key, vars(part)))

    def _entry(self, key: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            return self.parts(key, given)
        if not callable(given):
            return given
        with checks.located(key):
            expr = given.expr if isinstance(given, Symbol) else self._trace(given)
        return checks.finite(key, expr.value) if expr.op == "number" else self._text(expr)

    def _trace(self, function: Callable[..., Any]) -> Expr:
        arguments = self._arguments(function)
        try:
            result = function(*arguments)
        except Exception as error:
            raise ModelError(explain(error)) from error
        if result is None:
            raise ModelError("the function returns nothing. End it with a return statement.")
        with checks.located("the function's result"):
            return tree_of(result)

    def _arguments(self, function: Callable[..., Any]) -> list[Any]:
        age = Symbol(node("name", value="a"))
        match _required_arguments(function):
            case ["a" | "age"]:
                return [age]
            case [_]:
                return [self._names]
            case [_, _]:
                return [age, self._names]
        raise ModelError(f"a function must take one argument or two. {_SIGNATURES}")

    def _text(self, root: Expr) -> str:
        """Name what is large and repeated, or deep, so the text is about as long as the graph."""
        order = postorder([root])
        uses = Counter(arg for part in order for arg in part.args)
        short: dict[Expr, Expr] = {}
        size: dict[Expr, int] = {}
        depth: dict[Expr, int] = {}
        for part in order:
            short[part] = node(part.op, *(short[x] for x in part.args), value=part.value)
            size[part] = 1 + sum(size[x] for x in part.args)
            depth[part] = 1 + max((depth[x] for x in part.args), default=0)
            if (uses[part] > 1 and size[part] > _LARGEST_REPEAT) or depth[part] >= MAX_NESTING:
                name = next(self._unused)
                self.pieces[name] = to_text(short[part])
                short[part], size[part], depth[part] = node("name", value=name), 1, 1
        return to_text(short[root])


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [x.name for x in arguments if x.default is x.empty and x.kind < x.VAR_POSITIONAL]
