"""Users' formulas. They are parsed against an allow-list and interpreted; no text is ever executed."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

from ..errors import InputError, suggestion
from .arithmetic import ELEMENTARY, Numeric, call, divide, floor, maximum, minimum, power, sign

MAX_LENGTH = 2000
MAX_DEPTH = 100
MAX_EXPONENT = 64

FUNCTIONS: dict[str, Callable[..., Numeric]] = {
    **{name: partial(call, name) for name in ELEMENTARY},
    "abs": abs,
    "sign": sign,
    "floor": floor,
    "min": minimum,
    "max": maximum,
}
CONSTANTS = {"pi": math.pi, "π": math.pi}

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_ACTIONS: dict[str, Callable[..., Numeric]] = {
    **FUNCTIONS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": divide,
    "^": power,
    "negate": operator.neg,
}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3"})

# A number, a name, or (operation, operand, ...).
Tree = float | str | tuple[Numeric, ...]


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree

    @property
    def names(self) -> frozenset[str]:
        return names_in(self.tree)

    def require(self, known: Collection[str]) -> None:
        """Refuse any name that is not in `known`."""
        for name in sorted(self.names.difference(known)):
            raise InputError(f"unknown name '{name}' in \"{self.text}\"; {suggestion(name, known)}")

    def __call__(self, values: Mapping[str, Numeric], lift: Callable[[float], Numeric] = float) -> Numeric:
        """Evaluate in the arithmetic of `values`; `lift` takes literals into that arithmetic."""
        return evaluate(self.tree, values, lift)


def names_in(tree: Tree) -> frozenset[str]:
    if isinstance(tree, tuple):
        return frozenset().union(*map(names_in, tree[1:]))
    return frozenset([tree] if isinstance(tree, str) else [])


def evaluate(tree: Tree, values: Mapping[str, Numeric], lift: Callable[[float], Numeric] = float) -> Numeric:
    if isinstance(tree, str):
        return values[tree]
    if not isinstance(tree, tuple):
        return lift(tree)
    operation, *operands = tree
    if operation == "^" and isinstance(operands[1], float) and operands[1].is_integer():
        base, exponent = evaluate(operands[0], values, lift), int(operands[1])
        result = lift(1.0)
        for _ in range(abs(exponent)):
            result = result * base
        return divide(lift(1.0), result) if exponent < 0 else result
    return _ACTIONS[operation](*(evaluate(operand, values, lift) for operand in operands))


@lru_cache(maxsize=4096)
def parse(source: str | float) -> Expression:
    """Read a number or a formula such as "-K/(L*M^2)"."""
    if not isinstance(source, str):
        return Expression(repr(source), float(source))
    if len(source) > MAX_LENGTH:
        raise InputError(f"an expression is limited to {MAX_LENGTH} characters; this has {len(source)}")
    text = " ".join(source.translate(_TYPOGRAPHY).split())
    try:
        if "#" in text:  # Python would drop the rest as a comment
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            body = ast.parse(text.replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f'cannot read "{source[:80]}"; {_advice(text)}') from None
    return Expression(text, _convert(body, text, 0))


def _advice(text: str) -> str:
    if re.search(r"[\d)]\s*[A-Za-z(]", re.sub(r"\d[eE][-+]?\d|[A-Za-z_]\w*", "x", text)):
        return "write products with *, as in 2*pi, and leave units out"
    return "use numbers, names, + - * / ^ and matching brackets"


def _convert(node: ast.expr, text: str, depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise InputError(f'an expression is limited to {MAX_DEPTH} levels; simplify "{text[:40]}…"')
    convert = partial(_convert, text=text, depth=depth + 1)
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if not abs(value) < 1e300:
                raise InputError(f'a number in "{text[:80]}" is too large')
            return float(value)
        case ast.Name(id=name):
            return CONSTANTS.get(name, name)
        case ast.UnaryOp(op=ast.UAdd()):
            return convert(node.operand)
        case ast.UnaryOp(op=ast.USub()):
            operand = convert(node.operand)
            return -operand if isinstance(operand, float) else ("negate", operand)
        case ast.BinOp() if type(node.op) in _OPERATORS:
            symbol, right = _OPERATORS[type(node.op)], convert(node.right)
            if symbol == "^" and isinstance(right, float) and abs(right) > MAX_EXPONENT:
                raise InputError(f'exponents are limited to ±{MAX_EXPONENT} in "{text[:80]}"')
            return (symbol, convert(node.left), right)
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            if name not in FUNCTIONS:
                raise InputError(f"unknown function '{name}'; {suggestion(name, FUNCTIONS)}")
            count = 2 if name in ("min", "max") else 1
            if len(node.args) != count:
                raise InputError(f'{name} takes {count} argument{"s" * (count > 1)} in "{text[:80]}"')
            return (name, *map(convert, node.args))
        case ast.Tuple():
            raise InputError(f'"{text[:80]}" has a comma; write one value, with a decimal point')
    raise InputError(f'cannot use "{text[:80]}"; only real numbers, names, + - * / ^ and functions are allowed')
