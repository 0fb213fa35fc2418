"""Visit every expression of a model's populations, traits and variables."""

from agepop.expression import Expr
from agepop.model.equations import Equations


def keyed(equations: Equations) -> dict[str, Expr]:
    """Each expression under its key in a model file, such as `populations.prey.mortality`."""
    parts: dict[str, object] = {}
    for x, population in equations.populations.items():
        parts[f"populations.{x}"] = population
        parts |= {f"populations.{x}.traits.{name}": t for name, t in population.traits.items()}
    parts |= {f"variables.{y}": variable for y, variable in equations.variables.items()}
    return {
        f"{section}.{key}": expr
        for section, part in parts.items()
        for key, expr in vars(part).items()
        if isinstance(expr, Expr)
    }
