"""The formulas of a model description: arithmetic on variables, which can run no code.

A formula is parsed as a Python expression, and its tree is then walked here. Nothing is compiled,
and only the operators and functions of this module can be reached.
"""

import ast
import operator
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
import xarray as xr

LONGEST = 1000  # characters
Value = Any  # a number or an xarray Variable


class Scope(Protocol):
    """What the names in a formula stand for."""

    def value(self, name: str) -> xr.Variable:
        """The values of a variable or an attribute."""

    def vertical(self, values: xr.Variable) -> Hashable | None:
        """The dimension along which `values` have levels."""

    def from_surface(self, dim: Hashable) -> slice:
        """A slice that orders the levels along `dim` from the surface outward."""


class InapplicableError(ValueError):
    """A formula does not apply to these files: a dimension is absent, or `only_if` says so."""


def _where(condition: Value, yes: Value, no: Value) -> Value:
    return xr.where(condition != 0, yes, no)


def _only_if(condition: Value, value: Value) -> Value:
    if not np.asarray(condition).all():
        raise InapplicableError("its condition does not hold")
    return value


def _first(values: xr.Variable) -> xr.Variable:
    return values.isel(dict.fromkeys(values.dims, 0))


def _choose(index: Value, *options: Value) -> Value:
    chosen = xr.Variable((), np.nan)
    for number, option in enumerate(options):
        chosen = xr.where(index == number, option, chosen)
    return chosen


def _index(_: Scope, values: xr.Variable, dim: Hashable) -> xr.Variable:
    return xr.Variable((dim,), np.arange(values.sizes[dim], dtype=float))


def _shift(_: Scope, values: xr.Variable, dim: Hashable, steps: int) -> xr.Variable:
    return values.shift({dim: -steps})


def _sum(_: Scope, values: xr.Variable, dim: Hashable) -> xr.Variable:
    return values.sum([dim], min_count=1)


def _cumsum(scope: Scope, values: xr.Variable, dim: Hashable) -> xr.Variable:
    outward = {dim: scope.from_surface(dim)}
    return values.isel(outward).cumsum([dim], skipna=False).isel(outward)


def _surface(scope: Scope, values: xr.Variable, dim: Hashable) -> xr.Variable:
    return values.isel({dim: scope.from_surface(dim)}).isel({dim: 0})


def _midway(scope: Scope, values: xr.Variable, layers: Hashable) -> xr.Variable:
    if (faces := scope.vertical(values)) is None:
        raise InapplicableError("it takes the middle of a variable that has no levels")
    middle = (values.isel({faces: slice(1, None)}) + values.isel({faces: slice(-1)})) / 2
    return xr.Variable([layers if dim == faces else dim for dim in middle.dims], middle.data)


_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: lambda a: 1.0 * (a == 0),
    ast.And: lambda a, b: 1.0 * ((a != 0) & (b != 0)),
    ast.Or: lambda a, b: 1.0 * ((a != 0) | (b != 0)),
    ast.Lt: lambda a, b: 1.0 * (a < b),
    ast.LtE: lambda a, b: 1.0 * (a <= b),
    ast.Gt: lambda a, b: 1.0 * (a > b),
    ast.GtE: lambda a, b: 1.0 * (a >= b),
    ast.Eq: lambda a, b: 1.0 * (a == b),
    ast.NotEq: lambda a, b: 1.0 * (a != b),
}
_OF_VALUES: dict[str, tuple[int | None, Callable[..., Value]]] = {  # with the count of arguments
    **{name: (1, getattr(np, name)) for name in "abs sqrt exp log sin cos tanh".split()},  # noqa: SIM905
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "fill": (2, lambda values, others: xr.where(values.isnull(), others, values)),
    "keep": (2, lambda values, condition: _where(condition, values, np.nan)),
    "where": (3, _where),
    "only_if": (2, _only_if),
    "first": (1, _first),
    "choose": (None, _choose),
}
# Their second argument is the name of a dimension.
_ALONG: dict[str, Callable[..., xr.Variable]] = {
    "sum": _sum,
    "cumsum": _cumsum,
    "surface": _surface,
    "midway": _midway,
    "index": _index,
    "shift": _shift,
}
FUNCTIONS = (*_OF_VALUES, *_ALONG, "variable")


@dataclass(frozen=True)
class Formula:
    """A checked formula. `key` says where it stands in its description."""

    text: str
    key: str
    names: tuple[str, ...]  # of the variables and attributes that it reads, from left to right

    @classmethod
    def parse(cls, text: str, key: str) -> "Formula":
        """Check `text`. The ValueError for anything but arithmetic names `key`."""
        try:
            if len(text) > LONGEST:
                raise SyntaxError(f"it is longer than {LONGEST} characters")
            names = tuple(dict.fromkeys(_check(_tree(text))))
        except (SyntaxError, ValueError, RecursionError, OverflowError) as problem:
            reason = getattr(problem, "msg", problem)
            if reason == "invalid syntax":
                reason = 'invalid syntax. A name with odd signs is written variable("air-temp")'
            raise ValueError(f"{key} = {text[:80]!r} is no formula: {reason}.") from None
        return cls(" ".join(text.split()), key, names)

    @property
    def is_a_name(self) -> bool:
        """Whether the formula only names a variable."""
        return _name_in(_tree(self.text)) is not None

    @property
    def named(self) -> str | None:
        """The variable, if the formula is just its name or `only_if(condition, name)`."""
        match node := _tree(self.text):
            case ast.Call(ast.Name("only_if"), [_, value]):
                return _name_in(value)
        return _name_in(node)

    def evaluate(self, scope: Scope) -> xr.Variable:
        """The formula's values, which are lazy if the variables are."""
        try:
            with np.errstate(all="ignore"):
                return _evaluate(_tree(self.text), scope)
        except InapplicableError:
            raise
        except ValueError as problem:
            raise ValueError(f"Cannot compute {self.key} = {self.text!r}: {problem}") from None


def _tree(text: str) -> ast.expr:
    return ast.parse(" ".join(text.split()), mode="eval").body


def _name_in(node: ast.expr) -> str | None:
    """The name that a node is: a bare one, or any text in `variable("...")`."""
    match node:
        case ast.Name(name):
            return name
        case ast.Call(ast.Name("variable"), [ast.Constant(str(name))], []):
            return name
    return None


def _is_whole(node: ast.expr) -> bool:
    return bool(re.fullmatch(r"-?\d+", ast.unparse(node)))


def _split(node: ast.expr) -> tuple[Callable[..., Value], list[ast.expr]]:
    """The operator or function of a node and its arguments, or a SyntaxError."""
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return _OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(unary, operand) if type(unary) in _OPERATORS:
            return _OPERATORS[type(unary)], [operand]
        case ast.BoolOp(logical, values):
            return lambda *operands: reduce(_OPERATORS[type(logical)], operands), values
        case ast.Call(ast.Name(name), arguments, []) if name in _OF_VALUES:
            count, function = _OF_VALUES[name]
            if count is None and len(arguments) < 2:
                raise SyntaxError(f"{name} takes an index and the values to choose from")
            if count is not None and len(arguments) != count:
                noun = "arguments" if count > 1 else "argument"
                raise SyntaxError(f"{name} takes {count} {noun}")
            return function, arguments
        case ast.Call(ast.Name(name)) if name not in FUNCTIONS:
            raise SyntaxError(f"{name} is not among the functions {', '.join(FUNCTIONS)}")
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            raise SyntaxError("join single comparisons with and, or: 0 < a and a < 5")
        case ast.BinOp(op=ast.BitXor()):
            raise SyntaxError("a power is written **, not ^")
    raise SyntaxError(f"{ast.unparse(node)[:40]} is not allowed")


def _check(node: ast.expr) -> Iterator[str]:
    """Yield the names that a tree reads, and raise a SyntaxError for what is not allowed."""
    match node:
        case ast.Constant(int(number) | float(number)):
            float(number)
        case _ if (name := _name_in(node)) is not None:
            yield name
        case ast.Call(ast.Name("shift"), arguments, []):
            if len(arguments) != 3 or not _name_in(arguments[1]) or not _is_whole(arguments[2]):
                raise SyntaxError("shift takes a value, the name of a dimension and a whole number")
            yield from _check(arguments[0])
        case ast.Call(ast.Name(function), arguments, []) if function in _ALONG:
            dims = [_name_in(argument) for argument in arguments[1:]]
            fewest_dims = 1 if function == "midway" else 0
            if not arguments or None in dims or not fewest_dims <= len(dims) <= 1:
                raise SyntaxError(f"{function} takes a value and the name of a dimension")
            yield from _check(arguments[0])
        case _:
            for argument in _split(node)[1]:
                yield from _check(argument)


def _evaluate(node: ast.expr, scope: Scope) -> xr.Variable:
    match node:
        case ast.Constant(int(number) | float(number)):
            return xr.Variable((), float(number))
        case _ if (name := _name_in(node)) is not None:
            return scope.value(name)
        case ast.Call(ast.Name(function), [inner, *named]) if function in _ALONG:
            values = _evaluate(inner, scope)
            dim = _name_in(named[0]) if named else scope.vertical(values)
            if function != "midway" and dim not in values.dims:
                wanted = "levels" if dim is None else f"dimension {dim!r}"
                raise InapplicableError(f"{ast.unparse(inner)} has no {wanted}")
            return _ALONG[function](scope, values, dim, *map(ast.literal_eval, named[1:]))
    apply, arguments = _split(node)
    return apply(*(_evaluate(argument, scope) for argument in arguments))
