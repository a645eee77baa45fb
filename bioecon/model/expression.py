"""Users' text to SymPy, through a whitelist over Python's `ast`. Nothing is ever evaluated."""

import ast
import inspect
import itertools
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import NoReturn

import sympy as sp

from bioecon import limits
from bioecon.compile.functions import UNARY, Greatest, IfLess, Least, Magnitude, Remainder, nodes
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, listing, quote, unknown
from bioecon.model.indexing import Indexing, OutOfRange, bound, member_name
from bioecon.model.syntax import GRAMMAR, plain_signs, refuse, refuse_too_large, syntax_tree
from bioecon.model.variables import TIME, names_in
from bioecon.numerics import tolerances

Text = str | float | int

_ONE_ARGUMENT = {name: function for name, (function, _) in UNARY.items()}
_ONE_ARGUMENT |= {"ln": sp.log, "abs": Magnitude}
_ARITHMETIC: dict[type, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: Remainder,
}


@dataclass(frozen=True)
class Scope:
    """What the names in an expression mean."""

    name: Callable[[str], sp.Expr]
    index: Callable[[str, sp.Expr], sp.Expr] | None = None  # NAME[...]
    functions: Mapping[str, Callable[[list[sp.Expr]], sp.Expr]] = field(default_factory=dict)
    indexing: Indexing = field(default_factory=Indexing)
    whole: Callable[[sp.Expr], int] = int  # evaluates an index
    is_seasonal: bool = False  # whether dates are fractions, and so carry rounding error
    # Sees the two sides of each + - * /, and whether they are terms.
    watch: Callable[[sp.Expr, sp.Expr, bool], None] | None = None


class _FreeIndex(InputError):
    index = ""


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w*", text) is not None and plain_signs(text) == text


def parse(text: Text, scope: Scope) -> sp.Expr:
    reader = Reader(text, scope)
    return reader.checked(reader.tree)


def parse_constraint(text: str, scope: Scope) -> list[tuple[sp.Expr, bool]]:
    """Each comparison as (g, is_equality), meaning g >= 0 or g = 0, for every member."""
    try:
        return _comparisons(text, scope)
    except _FreeIndex as free:
        at = getattr(text, "at", {})
        members = scope.indexing.sets[free.index]
        texts = [bound(text, {**at, free.index: member}) for member in members]
    return [part for one in texts for part in parse_constraint(one, scope)]


def _comparisons(text: str, scope: Scope) -> list[tuple[sp.Expr, bool]]:
    reader = Reader(bound(re.sub(r"(?<![<>=!])=(?!=)", "==", text), getattr(text, "at", {})), scope)
    if not isinstance(reader.tree, ast.Compare):
        raise InputError(f'{quote(text)} compares nothing. Write it like "X >= 2e6".')
    sides = [reader.checked(side) for side in [reader.tree.left, *reader.tree.comparators]]
    parts = []
    for sign, (left, right) in zip(reader.tree.ops, pairwise(sides)):
        if not isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.Eq):
            reader.refuse("only <=, >= and == can be used in a constraint.")
        parts.append(
            (
                right - left if isinstance(sign, ast.Lt | ast.LtE) else left - right,
                isinstance(sign, ast.Eq),
            )
        )
    return parts


def forms_of(functions: Mapping[str, Callable[..., sp.Expr]]) -> dict[str, dict[str, Text | None]]:
    """For `parse_call`: each function's arguments after its first, with their defaults."""
    return {
        name: {p.name: None if p.default is p.empty else p.default for p in parameters[1:]}
        for name, function in functions.items()
        if (parameters := [*inspect.signature(function).parameters.values()])
    }


def parse_call(
    text: str, scope: Scope, forms: Mapping[str, Mapping[str, Text | None]], kind: str
) -> tuple[str, dict[str, sp.Expr]]:
    """Read `name(a, b=1)`. `forms` gives each name's arguments, with None for those required."""
    reader = Reader(text, scope)
    tree = reader.tree
    call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
    if not isinstance(call.func, ast.Name):
        raise unknown(kind, text, forms)
    name = reader.names[call.func.id]
    if name not in forms:
        raise unknown(kind, name, forms)
    form = forms[name]
    given = dict(zip(form, call.args))
    given |= {reader.names.get(word.arg or "", ""): word.value for word in call.keywords}
    lacking = [argument for argument in form if form[argument] is None and argument not in given]
    if lacking or given.keys() - form.keys() or len(given) < len(call.args) + len(call.keywords):
        usage = ", ".join(a if d is None else f"{a}={d}" for a, d in form.items())
        reader.refuse(f"write it as {name}({usage}).")
    defaults = {a: parse(d, scope) for a, d in form.items() if a not in given and d is not None}
    return name, defaults | {argument: reader.checked(node) for argument, node in given.items()}


def exact(value: float) -> sp.Expr:
    """A number as the fraction that was typed, so that closed forms stay exact."""
    if isinstance(value, int) and abs(value) < 10**300:
        return sp.Integer(value)
    if isinstance(value, int) or not math.isfinite(value):
        raise InputError("a number must be finite.")
    return sp.Rational(repr(float(value)))


class Reader:
    _summed = 1  # terms in the sums that are open

    def __init__(self, text: Text, scope: Scope) -> None:
        self.text = str(text)
        self.scope = scope
        self.indexing = scope.indexing
        self.at = dict[str, str](getattr(text, "at", {}))
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            self.refuse("expected a number or an expression in quotes.")
        if len(self.text) > limits.EXPRESSION_CHARACTERS:
            self.refuse(
                f"longer than {limits.EXPRESSION_CHARACTERS:,} characters. Split it into "
                "definitions."
            )
        if not isinstance(text, str):
            exact(text)
        self.tree, self.names = syntax_tree(self.text)

    def refuse(self, reason: str) -> NoReturn:
        refuse(self.text, reason)

    def checked(self, node: ast.expr) -> sp.Expr:
        expression = self._read(node, 0)
        size: dict[sp.Expr, int] = {}
        depth: dict[sp.Expr, int] = {}
        for part in nodes([expression]):
            size[part] = 1 + sum(size[a] for a in part.args)
            depth[part] = 1 + max((depth[a] for a in part.args), default=0)
            if part in (sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
                self.refuse("this divides by zero or has no real value.")
            self._check_magnitude(part)
        if (
            size[expression] > limits.EXPRESSION_NODES
            or depth[expression] > limits.EXPRESSION_DEPTH
        ):
            refuse_too_large(self.text)
        return expression

    def _check_magnitude(self, part: sp.Expr) -> None:
        long_fraction = part.is_Rational and max(abs(part.p), part.q).bit_length() > 4000
        if long_fraction or (part.is_Number and part.is_finite and abs(part) > 1e308):
            self.refuse("a number in it is too large.")

    def _read(self, node: ast.expr, depth: int) -> sp.Expr:
        if depth > limits.EXPRESSION_DEPTH:
            refuse_too_large(self.text)
        match node:
            case ast.Constant(value=int() | float() as value):
                return exact(value)
            case ast.Name(id=placeholder):
                return self._name(self.names[placeholder])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self._read(operand, depth + 1) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return self._power(self._read(base, depth + 1), self._read(exponent, depth + 1))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                chain = []  # a long sum is a deep tree, but no nesting
                while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
                    chain.append(node)
                    node = node.left
                value = self._read(node, depth + 1)
                for link in reversed(chain):
                    right = self._read(link.right, depth + 1)
                    if self.scope.watch:
                        self.scope.watch(value, right, isinstance(link.op, ast.Add | ast.Sub))
                    value = _ARITHMETIC[type(link.op)](value, right)
                return value
            case ast.Subscript(value=ast.Name(id=placeholder), slice=index) if self.scope.index:
                name, rest = self._member_of(self.names[placeholder], index, depth + 1)
                return (
                    self.scope.index(name, self._read(rest, depth + 1))
                    if rest
                    else self.scope.name(name)
                )
            case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
                return self._call(self.names[placeholder], arguments, depth + 1)
            case ast.Tuple():
                self.refuse("write numbers with a decimal point and no thousands marks.")
        return self.refuse(f"this is not arithmetic, and Python is not run. {GRAMMAR}")

    def _name(self, name: str) -> sp.Expr:
        indexing = self.indexing
        if name in self.at:
            return sp.Integer(indexing.number(name, self.at[name]))
        if name in indexing.sets:
            error = _FreeIndex(
                f"in {quote(self.text)}: {name} has no value here. Add over it, like "
                f"sum(..., {name}), or name one member."
            )
            error.index = name
            raise error
        if name in indexing.families:
            sets = ", ".join(indexing.families[name])
            self.refuse(
                f"{name} needs its index, like {name}[{sets}] or sum({name}[{sets}], {sets})."
            )
        try:
            return self.scope.name(name)
        except InputError:
            for index in (index for index, members in indexing.sets.items() if name in members):
                return sp.Integer(indexing.number(index, name))
            raise

    def _member_of(self, name: str, index: ast.expr, depth: int) -> tuple[str, ast.expr | None]:
        """The plain name that NAME[...] means, and any date after its indices."""
        if not (sets := self.indexing.families.get(name, ())):
            return name, index
        parts = index.elts if isinstance(index, ast.Tuple) else [index]
        dated = any(
            isinstance(n, ast.Name) and self.names[n.id] == "t"
            for part in parts[: len(sets)]
            for n in ast.walk(part)
        )
        if len(parts) - len(sets) not in (0, 1) or dated:
            self.refuse(
                f"write it like {name}[{', '.join(sets)}], or {name}[{', '.join(sets)}, t-1]."
            )
        members = [self._member(part, over, name, depth) for part, over in zip(parts, sets)]
        return member_name(name, members), parts[-1] if len(parts) > len(sets) else None

    def _member(self, node: ast.expr, over: str, family: str, depth: int) -> str:
        members = self.indexing.sets[over]
        word = self.names[node.id] if isinstance(node, ast.Name) else ""
        if word in self.at or word in members:
            member = self.at.get(word, word)
        else:
            number = self.scope.whole(self._read(node, depth))
            by_place = not members[0].isdecimal() and 1 <= number <= len(members)
            member = members[number - 1] if by_place else str(number)
        if member not in members:
            place = " and ".join(f"{index} = {value}" for index, value in self.at.items())
            fix = "Use one of those."
            for own in [*self.at.values()][:1]:
                table = f'{{ {own} = "...", else = "..." }}'
                fix = f"Give that member its own expression, like {table}, or use where()."
            error = OutOfRange(
                f"in {quote(self.text)}: {f'for {place}, ' * bool(place)}there is no "
                f"{family}[{member}], as {over} is {self.indexing.span(over)}. {fix}"
            )
            error.text = self.text
            raise error
        return member

    def _sum(self, arguments: list[ast.expr], depth: int) -> sp.Expr:
        over = [self.names[a.id] if isinstance(a, ast.Name) else "" for a in arguments[1:]]
        if not over or not {*over} <= self.indexing.sets.keys():
            self.refuse(
                f"write it like sum(EXPR, SET), with a set from: {listing(self.indexing.sets)}."
            )
        self._summed *= (count := math.prod(len(self.indexing.sets[name]) for name in over))
        if self._summed > limits.EXPRESSION_NODES:
            refuse_too_large(self.text)
        outer = self.at
        terms = []
        for members in itertools.product(*(self.indexing.sets[name] for name in over)):
            self.at = outer | dict(zip(over, members))
            terms.append(self._read(arguments[0], depth))
        self.at, self._summed = outer, self._summed // count
        return sp.Add(*terms)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if exponent.is_Number:
            if exponent.is_finite and abs(exponent) > 1000:
                self.refuse("an exponent above 1,000 is too large.")
            if exponent.is_Rational and exponent.q > 12:  # exact roots of numbers take too long
                exponent = sp.Float(float(exponent))
        result = base**exponent
        self._check_magnitude(result.as_coeff_Mul()[0])
        if result.is_number and result.is_real is False:
            self.refuse("this divides by zero or has no real value.")
        return result

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> sp.Expr:
        if name == "where":
            if len(arguments) != 3 or not isinstance(arguments[0], ast.Compare):
                self.refuse("write it like where(year < 1900, a, b).")
            return self._where(arguments[0], *arguments[1:], depth=depth)
        if name == "sum" and self.indexing.sets:
            return self._sum(arguments, depth)
        known = [*_ONE_ARGUMENT, "mod", "min", "max", "where", *self.scope.functions]
        if name not in known:
            self.refuse(f"{unknown('function', name, known)} For a product, write {name}*(...).")
        values = [self._read(argument, depth) for argument in arguments]
        if name in self.scope.functions:
            return self.scope.functions[name](values)
        if name == "mod":
            if len(values) != 2:
                self.refuse("write it like mod(t, 1).")
            return Remainder(*values)
        if name in ("min", "max"):
            if len(values) < 2:
                self.refuse(f"{name} takes two or more arguments.")
            return reduce(Least if name == "min" else Greatest, values)
        if len(values) != 1:
            self.refuse(f"{name} takes one argument.")
        if name == "exp":  # SymPy would expand exp(1e9*log(2)) digit by digit
            values[0] = values[0].xreplace(
                {n: sp.Float(n) for n in values[0].atoms(sp.Rational) if abs(n) > 700}
            )
            if values[0].is_number and values[0].is_real and values[0] > 700:
                self.refuse("a number in it is too large.")
        return _ONE_ARGUMENT[name](values[0])

    def _where(self, test: ast.Compare, *branches: ast.expr, depth: int) -> sp.Expr:
        """A test of indices alone is settled first, since the other branch may be out of range."""
        sides = [self._read(side, depth) for side in [test.left, *test.comparators]]

        dated = self.scope.is_seasonal and not TIME.isdisjoint(names_in(*sides))
        margin = tolerances.MOMENT if dated or any(side.has(Remainder) for side in sides) else 0

        def choice(yes: sp.Expr, no: sp.Expr) -> sp.Expr:
            for sign, (a, b) in zip(test.ops, pairwise(sides)):
                if isinstance(sign, ast.Gt | ast.GtE):
                    a, b = b, a
                if isinstance(sign, ast.Lt | ast.Gt):
                    yes = IfLess(a + margin, b, yes, no)
                elif isinstance(sign, ast.LtE | ast.GtE):
                    yes = IfLess(b + margin, a, no, yes)
                else:
                    yes = IfLess(a + margin, b, no, IfLess(b + margin, a, no, yes))
            return yes

        if self.at and {s.name for side in sides for s in side.free_symbols} <= {
            *self.indexing.sizes
        }:
            holds = evaluate(choice(sp.S.One, sp.S.Zero), self.indexing.sizes)
            return self._read(branches[0 if holds else 1], depth)
        return choice(*(self._read(branch, depth) for branch in branches))
