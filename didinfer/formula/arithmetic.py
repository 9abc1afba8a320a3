"""Refuse arithmetic that a formula would silently misread.

In a formula, ``x^2`` means ``x`` and ``y - x`` means ``y``. The error shows the ``I(...)`` to
write.
"""

from __future__ import annotations

from typing import Any

from formulaic.parser.types import ASTNode, Token

from didinfer.errors import DiDError

_POWERS = ("^", "**")


def _sign(node: Any) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) and len(node.args) == 2 else None


def _written(node: Any, inside: int = 0) -> str:
    """The node written as Python arithmetic. `inside` is the precedence of its parent."""
    if isinstance(node, Token):
        quoted = node.kind is Token.Kind.NAME and not node.token.isidentifier()
        return f"`{node.token}`" if quoted else node.token
    sign, binding = node.operator.symbol, node.operator.precedence
    joint = {"+": " + ", "-": " - ", "^": "**", ":": "*"}.get(sign, sign)
    first, *rest = node.args
    text = joint.join([_written(first, binding), *(_written(arg, binding + 1) for arg in rest)])
    return f"({text})" if binding < inside else text


def _refusal(node: ASTNode) -> DiDError:
    sign = _sign(node)
    if sign == "-":
        # In a + b - c, the user most likely meant the difference b - c.
        left, right = node.args
        node = ASTNode(node.operator, [left.args[1] if _sign(left) == "+" else left, right])
    message = (
        f"In a formula, {sign!r} is not arithmetic. To calculate with columns, write "
        f"I({_written(node)})."
    )
    if sign == "/":
        message += " To nest b in a, write a + a:b."
    return DiDError(message)


def check_outcome(tree: Any) -> None:
    if _sign(tree) in ("-", "*", "/", *_POWERS):
        raise _refusal(tree)


def check_regressors(tree: Any) -> None:
    if isinstance(tree, ASTNode):
        if _is_idle(tree):
            raise _refusal(tree)
        for operand in tree.args:
            check_regressors(operand)


def _terms(node: Any) -> set[Any]:
    return set(node.to_terms())


def _is_number(node: Any) -> bool:
    return isinstance(node, Token) and node.kind is Token.Kind.VALUE


def _is_idle(node: ASTNode) -> bool:
    """Whether the operator has no useful meaning in a formula, so arithmetic was intended."""
    sign = _sign(node)
    if sign not in ("-", "*", ":", "/", *_POWERS):
        return False
    left, right = node.args
    if sign in _POWERS:
        return _terms(left) == _terms(node)
    if sign == "-":
        return _written(right) != "1" and not _terms(left) & _terms(right)
    if sign == "/" and not _written(left).startswith("C("):
        return True
    if _is_number(left) or _is_number(right):
        return True
    operands = [_written(right)]
    while _sign(left) == sign:
        left, operand = left.args
        operands.append(_written(operand))
    return len({*operands, _written(left)}) <= len(operands)
