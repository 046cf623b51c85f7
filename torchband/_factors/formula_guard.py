"""Rewrite a user's formula so that formulaic, which evaluates Python, sees none of its text.

What comes out is built from stand-ins for the factors, numbers, operators and `TRANSFORMS`:
`x3` is the value of factor 3, and `c3` is that factor as a category.
"""

import ast
import re
from collections.abc import Hashable, Sequence

import numpy as np

from torchband._factors.factors import Factor, listed

TRANSFORMS = ("I", "log", "log2", "log10", "exp", "sqrt", "poly", "center", "scale")
_HIGHEST_POWER = 9
_MOST_PRODUCTS = 100_000

_CALL = rf"(?:np\.)?(?P<call>{'|'.join(('C', *TRANSFORMS))})\s*\("
_NUMBER = r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)(?![\w.])"
_OPERATOR = r"(?P<operator>\*\*|[-+*/:^(),.])"


def rewrite(formula: str, factors: Sequence[Factor], target: Hashable) -> tuple[str, ast.expr]:
    """The safe text, and its syntax tree, in which @ stands for a colon."""
    left, tilde, right = formula.partition("~")
    if not tilde or left.count("`") % 2:
        right = formula
    elif left.strip(" `").casefold() not in ("", str(target).casefold()):
        raise ValueError(f"terms may only have {target!r} before the ~, got {left.strip()!r}")
    safe = " ".join(_tokens(right, factors))
    safe = re.sub(r"C\( [xc](\d+) \)", r"c\1", safe)
    try:
        # With its colons replaced by another operator, a formula is a Python expression.
        tree = ast.parse(safe.replace(":", "@"), mode="eval").body
        _count_products(tree)
    except (SyntaxError, MemoryError):  # the second is how the parser refuses deep nesting
        raise ValueError(
            f"terms must be a formula such as 'a * b + log(c)', got {formula!r}"
        ) from None
    return safe, tree


def names_used(formula: str, names: Sequence[Hashable], target: Hashable) -> list[Hashable]:
    """The names that the formula mentions, or all of them if it mentions none."""
    safe, _ = rewrite(formula, [Factor(name, np.empty(0)) for name in names], target)
    used = {int(index) for index in re.findall(r"\b[xc](\d+)", safe)}
    return [name for index, name in enumerate(names) if index in used or not used]


def _tokens(text: str, factors: Sequence[Factor]) -> list[str]:
    stand_ins = {
        str(factor.name): f"x{index}" if factor.is_numeric else f"c{index}"
        for index, factor in enumerate(factors)
    }
    loosely = {name.casefold(): token for name, token in stand_ins.items()}
    longest_first = sorted(filter(None, stand_ins), key=len, reverse=True)
    # A name that reads as a number must be quoted. One with spaces or brackets need not be.
    bare = rf"(?P<bare>(?i:{'|'.join(map(re.escape, longest_first))}))(?!\w)"
    pattern = re.compile(rf"\s*(?:`(?P<quoted>[^`]*)`|{_CALL}|{_NUMBER}|{bare}|{_OPERATOR})")
    synonyms = {"^": "**", ".": f"( {' + '.join(stand_ins.values())} )"}
    tokens = []
    position = 0
    while text[position:].strip():
        match = pattern.match(text, position)
        if match is None or match.lastgroup is None:
            raise _unknown(text[position:].split()[0], factors)
        word = match[match.lastgroup]
        if match.lastgroup == "call":
            tokens.append(f"{word}(")
        elif match.lastgroup in ("number", "operator"):
            tokens.append(synonyms.get(word, word))
        elif word.casefold() in loosely:
            tokens.append(stand_ins.get(word, loosely[word.casefold()]))
        else:
            raise _unknown(word, factors)
        position = match.end()
    return tokens


def _unknown(word: str, factors: Sequence[Factor]) -> ValueError:
    return ValueError(
        "terms must be 'linear', 'interactions', 'quadratic', or a formula of the factors "
        f"{listed([factor.name for factor in factors])}, numbers, + - * / : ^ and the transforms "
        f"C, {', '.join(TRANSFORMS)}; got {word!r}"
    )


def _count_products(node: ast.expr) -> float:
    """Roughly how many products expanding `node` takes. Refuses all but arithmetic."""
    match node:
        case ast.Name():
            count = 1.0
        case ast.Constant():
            count = 2.0  # more than 1, so that a tower of powers passes the limit
        case ast.UnaryOp(operand=operand):
            count = _count_products(operand)
        case ast.BinOp(left=base, op=ast.Pow(), right=power):
            count = _count_products(base) ** _small_number(power)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            count = _count_products(left) + _count_products(right)
        case ast.BinOp(left=left, right=right):
            count = (_count_products(left) + 1) * (_count_products(right) + 1) - 1
        case ast.Call(func=ast.Name("poly"), args=[ast.Name(), degree], keywords=[]):
            count = _small_number(degree)
        case ast.Call(func=ast.Name(name), args=[inner], keywords=[]) if name in TRANSFORMS:
            count = _count_products(inner)
        case _:
            raise SyntaxError
    if count > _MOST_PRODUCTS:
        raise ValueError(f"terms must expand to at most {_MOST_PRODUCTS:,} products, got more")
    return count


def _small_number(node: ast.expr) -> float:
    match node:
        case ast.UnaryOp(operand=operand):
            return _small_number(operand)
        case ast.Constant(int(value) | float(value)) if value <= _HIGHEST_POWER:
            return value
    raise ValueError(f"a power or a degree in terms must be a number up to {_HIGHEST_POWER}")
