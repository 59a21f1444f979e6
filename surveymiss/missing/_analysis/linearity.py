"""Whether an outcome's expression is linear in the columns with gaps, so that conditional means can fill them."""

import ast
from collections.abc import Collection
from typing import Any

from surveymiss._core.formulas import factor_syntax

_NOT_LINEAR = 2


def is_linear_in(factor: Any, incomplete: Collection[str]) -> bool:
    """The coefficients may be any functions of complete columns, as in a percent change from baseline."""
    tree, quoted = factor_syntax(factor)

    def degree(node: ast.AST) -> int:
        if isinstance(node, ast.Name):
            return int(quoted.get(node.id, node.id) in incomplete)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "I" and len(node.args) == 1:
            return degree(node.args[0])
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            return degree(node.operand)
        if isinstance(node, ast.BinOp):
            left, right = degree(node.left), degree(node.right)
            if isinstance(node.op, ast.Add | ast.Sub):
                return max(left, right)
            if isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and not right):
                return left + right
        return _NOT_LINEAR * any(map(degree, ast.iter_child_nodes(node)))

    return degree(tree) < _NOT_LINEAR
