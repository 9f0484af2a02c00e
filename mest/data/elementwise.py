"""Tell from its code alone that an expression works row by row, which saves trying it."""

import ast
import numbers
from collections.abc import Callable, Collection, Mapping

import numpy as np

_METHODS = ("abs", "between", "clip", "fillna", "isin", "isna", "notna", "round")


def is_elementwise(
    code: str,
    columns: Collection[str],
    objects: Mapping[str, object],
    is_wrapper: Callable[[str], bool],
) -> bool:
    """True only if that is certain.

    Args:
        columns: The names in `code` that are columns.
        objects: What its other names stand for.
        is_wrapper: Whether a name is a function that works row by row on its first argument, and
            takes any others as settings.
    """

    def is_setting(node: ast.AST) -> bool:
        return not any(isinstance(n, ast.Name) and n.id in columns for n in ast.walk(node))

    def is_literal(node: ast.AST) -> bool:
        return not any(isinstance(n, ast.Name) for n in ast.walk(node))

    def resolved(node: ast.AST) -> object:
        if isinstance(node, ast.Attribute) and resolved(node.value) is np:
            return getattr(np, node.attr, None)
        return objects.get(node.id) if isinstance(node, ast.Name) else None

    def call(node: ast.Call) -> bool:
        func, arguments = node.func, [*node.args, *(k.value for k in node.keywords)]
        if isinstance(func, ast.Name) and is_wrapper(func.id) and node.args:
            return check(arguments[0]) and all(map(is_setting, arguments[1:]))
        known = resolved(func)
        is_ufunc = isinstance(known, np.ufunc) and known.signature is None
        if is_ufunc or known is np.clip or known is np.where and len(arguments) == 3:
            return all(map(check, arguments))
        if isinstance(func, ast.Attribute) and func.attr in _METHODS and not node.keywords:
            return check(func.value) and all(map(is_literal, arguments))
        return False

    def check(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return call(node)
        if isinstance(node, ast.BinOp):
            return not isinstance(node.op, ast.MatMult) and check(node.left) and check(node.right)
        if isinstance(node, ast.UnaryOp):
            return check(node.operand)
        if isinstance(node, ast.Compare):
            is_membership = any(isinstance(op, ast.In | ast.NotIn) for op in node.ops)
            return not is_membership and all(map(check, [node.left, *node.comparators]))
        is_column = isinstance(node, ast.Name) and node.id in columns
        return (
            is_column
            or isinstance(node, ast.Constant)
            or isinstance(resolved(node), numbers.Number | str)
        )

    return check(ast.parse(code, mode="eval").body)
