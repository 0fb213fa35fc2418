"""Say where a function could not be traced, and rewrite that line so that it can be."""

import ast
import linecache
import traceback
from functools import reduce
from itertools import pairwise

from agepop.errors import ModelError
from agepop.expression import clip
from agepop.expression.numpy_forms import UFUNCS

_GENERAL = (
    "It is called once, on symbols: as f(a, s), or f(s) if it is free of age. "
    "Use arithmetic and NumPy's functions on a, s.t and the model's names, such as s.mu."
)
_FROM_MATH = {
    **{name: f"np.{name}" for name in UFUNCS},
    **{name: f"scipy.special.{name}" for name in ("gamma", "erf", "erfc")},
}


def explain(error: Exception) -> str:
    """The message for an error that was caught just outside the call of a function."""
    problem = str(error)
    if not isinstance(error, ModelError):
        problem = f"{type(error).__name__}: {clip(problem, 200).rstrip('.')}. {_GENERAL}"
    lines = [f"the function cannot be traced: {problem}"]
    if frames := traceback.extract_tb(error.__traceback__)[1:]:
        frame = [f for f in frames if f.filename == frames[0].filename][-1]
        lines.append(f"  {frame.filename}, line {frame.lineno}:")
        if frame.line:
            lines.append(f"    {frame.line}")
        if rewritten := _rewrite(frame):
            lines += ["  Write:", f"    {rewritten}"]
    return "\n".join(lines).removesuffix(":")


def _rewrite(frame: traceback.FrameSummary) -> str | None:
    culprit = _culprit(frame)
    if isinstance(culprit, ast.If):
        test = ast.unparse(_Traceable().visit(culprit.test))
        return f"np.where({test}, value_if_true, value_otherwise)"
    if not isinstance(culprit, ast.Lambda | ast.Return | ast.Assign | ast.AugAssign):
        return None
    before, after = ast.unparse(culprit), ast.unparse(_Traceable().visit(culprit))
    return None if after == before else after


def _culprit(frame: traceback.FrameSummary) -> ast.AST | None:
    """The innermost lambda or statement around the place of the error."""
    try:
        tree = ast.parse("".join(linecache.getlines(frame.filename)))
    except (SyntaxError, ValueError):
        return None
    place = (frame.lineno or 0, frame.colno or 0)
    around = [
        x
        for x in ast.walk(tree)
        if isinstance(x, ast.Lambda | ast.stmt)
        and (x.lineno, x.col_offset) <= place < (x.end_lineno or 0, x.end_col_offset or 0)
    ]
    return around[-1] if around else None


class _Traceable(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> ast.AST:
        match node := self.generic_visit(node):
            case ast.IfExp(test, body, orelse):
                return _call("np.where", test, body, orelse)
            case ast.BoolOp(op, values):
                return _joined(ast.BitAnd() if isinstance(op, ast.And) else ast.BitOr(), values)
            case ast.UnaryOp(ast.Not(), operand):
                return ast.UnaryOp(ast.Invert(), operand)
            case ast.Compare(left, ops, others):
                links = zip(ops, pairwise([left, *others]), strict=True)
                return _joined(ast.BitAnd(), [ast.Compare(x, [op], [y]) for op, (x, y) in links])
            case ast.Call(ast.Name("max" | "min" as name), [_, _, *_] as args):
                return reduce(lambda x, y: _call(f"np.{name}imum", x, y), args)
            case ast.Call(ast.Name("float"), [value]):
                return value
            case ast.Call(ast.Attribute(ast.Name("math"), name), [_] as args) if name in _FROM_MATH:
                return _call(_FROM_MATH[name], *args)
        return node


def _call(function: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(args), [])


def _joined(op: ast.operator, values: list[ast.expr]) -> ast.expr:
    return reduce(lambda x, y: ast.BinOp(x, op, y), values)
