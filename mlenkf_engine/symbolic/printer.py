"""A graph as short text, for messages."""

from collections.abc import Mapping

from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import Expr

_SYMBOLS = {
    Op.ADD: "+",
    Op.SUBTRACT: "-",
    Op.MULTIPLY: "*",
    Op.DIVIDE: "/",
    Op.POWER: "^",
    Op.LESS: "<",
    Op.LESS_EQUAL: "<=",
    Op.EQUAL: "==",
    Op.NOT_EQUAL: "!=",
}


def describe(node: Expr, names: Mapping[str, Expr], depth: int = 4) -> str:
    if node.op is Op.CONSTANT:
        return f"{node.value:.6g}"
    if not node.arguments:
        return next((name for name, leaf in names.items() if (leaf.op, leaf.value) == (node.op, node.value)), "t")
    if not depth:
        return "..."
    parts = [describe(argument, names, depth - 1) for argument in node.arguments]
    if node.op not in _SYMBOLS and node.op is not Op.NEGATE:
        return f"{node.op.name.lower()}({', '.join(parts)})"
    parts = [f"({part})" if a.op in _SYMBOLS else part for a, part in zip(node.arguments, parts, strict=True)]
    return f"-{parts[0]}" if node.op is Op.NEGATE else f" {_SYMBOLS[node.op]} ".join(parts)
