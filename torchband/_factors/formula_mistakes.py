"""Find the parts of a formula that cannot work, or that do not mean what they seem to.

The formula comes as the syntax tree of `formula_guard`, with stand-ins for the factors' names.
"""

import ast
from collections.abc import Iterator


def errors(tree: ast.expr) -> Iterator[str]:
    """Say what is wrong inside the transforms, where only arithmetic on numbers can stand."""
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        inside = list(ast.walk(call.args[0]))
        names = [node.id for node in inside if isinstance(node, ast.Name) and _is_factor(node)]
        categories = [name for name in names if name.startswith("c")]
        if any(isinstance(node, ast.MatMult) for node in inside):
            yield f"{_text(call)} has a colon inside its brackets; multiply with * there"
        elif not names:
            yield f"{_text(call)} holds no factor"
        elif categories and _text(call) != f"I({categories[0]})":
            yield f"{_text(call)} needs numbers, and {categories[0]} is a category"
        elif len(call.args) == 2 and not _is_degree(call.args[1]):
            yield f"the degree of {_text(call)} must be a whole number from 1"


def surprises(node: ast.expr) -> Iterator[str]:
    """Point out arithmetic that stands outside a transform, where the operators combine terms."""
    if not isinstance(node, ast.BinOp):
        return
    yield from surprises(node.left)
    yield from surprises(node.right)
    left = _text(node.left)
    right = _text(node.right)
    on_numbers = _is_number(node.left) and _is_number(node.right)
    if isinstance(node.op, ast.Pow) and _is_number(node.left) and right != "1":
        yield f"{left}^{right} is just {left}; for the power, write I({left}^{right})"
    elif isinstance(node.op, ast.Mult | ast.MatMult):
        for name in sorted(_numbers(node.left) & _numbers(node.right)):
            yield f"{name} times itself is just {name}; for the square, write I({name}^2)"
    elif isinstance(node.op, ast.Div) and on_numbers:
        yield (
            f"{left}/{right} means {left} + {left}:{right}; for the ratio, write I({left}/{right})"
        )
    elif isinstance(node.op, ast.Sub) and on_numbers and left != right:
        yield f"{left} - {right} is just {left}; for the difference, write I({left} - {right})"


def _is_factor(name: ast.Name) -> bool:
    return name.id[0] in "xc" and name.id[1:].isdigit()


def _is_degree(node: ast.expr) -> bool:
    return _text(node).removeprefix("+").isdigit() and int(_text(node)) > 0


def _is_number(node: ast.expr) -> bool:
    """Whether the node is one numeric factor, or one transform."""
    return isinstance(node, ast.Call) or (isinstance(node, ast.Name) and node.id.startswith("x"))


def _numbers(node: ast.expr) -> set[str]:
    """The numeric factors and transforms from which the node's terms are made."""
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.Sub):
            return _numbers(node.left) - _numbers(node.right)
        return _numbers(node.left) | _numbers(node.right)
    return {_text(node)} if _is_number(node) else set()


def _text(node: ast.expr) -> str:
    return ast.unparse(node).replace(" @ ", ":").replace(" ** ", "^")
