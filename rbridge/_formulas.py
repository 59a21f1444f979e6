"""Formulas as R's, over aliases v1, v2, ..., so that no name of the user's is ever R code."""

import ast
from collections.abc import Sequence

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
    ast.USub: "-",
}
_FUNCTIONS = {name: name for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "I")}
_FUNCTIONS |= {"floor": "floor", "C": "factor", "bs": "splines::bs", "poly": "poly", "scale": "scale"}


def right_side(text: str, columns: Sequence[str]) -> str:
    """R's text for a sum of terms. The alias of `columns[0]` is v1."""
    terms = [":".join(_factor(factor, columns) for factor in factors) for factors in term_factors(text)]
    return " + ".join(["1" if "" in terms else "0", *filter(None, terms)])


def _factor(factor: object, columns: Sequence[str]) -> str:
    tree, quoted = factor_syntax(factor)

    def write(node: ast.expr) -> str:
        match node:
            case ast.Name(id=name) if quoted.get(name, name) in columns:
                return f"v{columns.index(quoted.get(name, name)) + 1}"
            case ast.Constant(value=int() | float() as value):
                return repr(float(value))
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return f"(-{write(node.operand)})"
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return f"({write(left)} {_OPERATORS[type(op)]} {write(right)})"
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) if name in _FUNCTIONS:
                # Contrasts change the coefficients, but no prediction.
                if name == "C":
                    return f"factor({write(node.args[0])})"
                if all(keyword.arg in ("df", "degree") for keyword in node.keywords):
                    keywords = [f"{keyword.arg} = {write(keyword.value)}" for keyword in node.keywords]
                    return f"{_FUNCTIONS[name]}({', '.join([*map(write, node.args), *keywords])})"
        raise DataError(f"The term {factor} has no translation to R. Make it a column of the data.")

    return write(tree) if isinstance(tree, ast.Name | ast.Call) else f"I({write(tree)})"
