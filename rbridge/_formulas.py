"""The terms of a formula as R's, written from their syntax trees, so that no text of the user's is ever R code."""

import ast
from collections.abc import Callable, Sequence

from rbridge import _code
from surveymiss import DataError
from surveymiss._core.formulas import factor_syntax, term_factors

_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.FloorDiv: "%/%",
    ast.Mod: "%%",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.USub: "-",
    ast.Invert: "!",
}
_FUNCTIONS = {name: name for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "I")}
_FUNCTIONS |= {"floor": "floor", "bs": "splines::bs", "ns": "splines::ns", "poly": "poly", "scale": "scale"}
_FUNCTIONS |= {"minimum": "pmin", "maximum": "pmax", "where": "ifelse"}


class UntranslatableError(DataError):
    pass


def right_side(text: str, columns: Sequence[str]) -> str:
    """R's text for a model with the same predictions, over the aliases v1, v2, ... of `columns`."""

    def alias(name: str) -> str:
        return f"v{columns.index(name) + 1}"

    terms = [":".join(translated(f, alias, same_terms=False) for f in factors) for factors in term_factors(text)]
    return " + ".join(["1" if "" in terms else "0", *filter(None, terms)])


def translated(factor: object, symbol: Callable[[str], str], *, same_terms: bool = True) -> str:
    """One factor. Contrasts change the coefficients but no prediction, so they matter only for the `same_terms`."""
    tree, quoted = factor_syntax(factor)

    def write(node: ast.expr, is_operand: bool = False) -> str:
        enclosed = "({})".format if is_operand else str
        match node:
            case ast.Name(id=name):
                return symbol(quoted.get(name, name))
            case ast.Constant(value=bool() | int() | float() | str() as value):
                return _code.literal(value)
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return enclosed(f"{_OPERATORS[type(op)]}{write(node.operand, True)}")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return enclosed(f"{write(left, True)} {_OPERATORS[type(op)]} {write(right, True)}")
            case ast.Call(func=ast.Name(id="C")) if not same_terms or (len(node.args) == 1 and not node.keywords):
                return f"factor({write(node.args[0])})"
            case ast.Call(func=ast.Name(id="C")) if (reference := _reference(node)) is not None:
                return f"relevel(factor({write(node.args[0])}, ordered = FALSE), {_code.literal(reference)})"
            case ast.Call(func=ast.Name(id="center"), args=[argument], keywords=[]):
                return f"scale({write(argument)}, scale = FALSE)"
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np"), attr=name)) if (
                name in _FUNCTIONS and all(keyword.arg in ("df", "degree") for keyword in node.keywords)
            ):
                keywords = [f"{keyword.arg} = {write(keyword.value)}" for keyword in node.keywords]
                return f"{_FUNCTIONS[name]}({', '.join([*map(write, node.args), *keywords])})"
        raise UntranslatableError(f"The term {factor} has no translation to R. Make it a column of the data.")

    return write(tree) if isinstance(tree, ast.Name | ast.Call) else f"I({write(tree)})"


def _reference(call: ast.Call) -> str | None:
    """The level in C(g, Treatment('b')), as R's factor would name it."""
    match [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
        case [ast.Call() as contrast] if ast.unparse(contrast.func) in ("Treatment", "contr.treatment"):
            match [*contrast.args, *(keyword.value for keyword in contrast.keywords)]:
                case [ast.Constant(value=bool() | int() | float() | str() as level)]:
                    return level if isinstance(level, str) else _code.literal(level)
    return None
