"""This module reads a user's expression into SymPy, through a whitelist over its syntax tree.

The text is never run as Python. A `Scope` says what its names mean. Sums over sets are written
out, and each member of a family, like N[a-1], becomes its plain name.
"""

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
from bioecon.model.indexing import Indexing, OutOfRange, for_member, member_name
from bioecon.model.syntax import GRAMMAR, plain_signs, refuse, refuse_too_large, syntax_tree
from bioecon.model.variables import TIME, names_in
from bioecon.numerics import tolerances

Text = str | float | int  # an expression as a user gives it

_ONE_ARGUMENT = {name: function for name, (function, _) in UNARY.items()}
_ONE_ARGUMENT |= {"ln": sp.log, "abs": Magnitude}
_ARITHMETIC: dict[type, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: Remainder,
}

# These keep a number within the range of floating point.
_LARGEST_INTEGER = 10**300
_LARGEST_NUMBER = 1e308
_LARGEST_EXP_ARGUMENT = 700
# These keep SymPy's exact arithmetic quick.
_MOST_FRACTION_BITS = 4000  # in a numerator or a denominator
_LARGEST_EXPONENT = 1000
_HIGHEST_EXACT_ROOT = 12


@dataclass(frozen=True)
class Scope:
    """The meanings of the names in an expression."""

    name: Callable[[str], sp.Expr]  # gives the meaning of a plain name
    index: Callable[[str, sp.Expr], sp.Expr] | None = None  # gives that of NAME[date]
    # Further functions, each of which takes the list of its arguments.
    functions: Mapping[str, Callable[[list[sp.Expr]], sp.Expr]] = field(default_factory=dict)
    indexing: Indexing = field(default_factory=Indexing)
    whole: Callable[[sp.Expr], int] = int  # evaluates an index
    is_seasonal: bool = False  # whether dates are fractions, and so carry rounding error
    # Is called with the two sides of each + - * / %, and whether they are terms of a sum.
    watch: Callable[[sp.Expr, sp.Expr, bool], None] | None = None


class _FreeIndex(InputError):
    """The error for an `index` that is used where it has no value."""

    index = ""


def is_name(text: str) -> bool:
    """Return whether `text` is an identifier that `plain_signs` leaves as it is."""
    return re.fullmatch(r"[^\W\d]\w*", text) is not None and plain_signs(text) == text


def parse(text: Text, scope: Scope) -> sp.Expr:
    """Return the SymPy expression that `text` means in `scope`, or raise InputError."""
    reader = Reader(text, scope)
    return reader.read_checked(reader.tree)


def parse_constraint(text: str, scope: Scope) -> list[tuple[sp.Expr, bool]]:
    """Return each comparison in `text` as (g, is_equality), meaning g >= 0 or g = 0.

    If an index is left free, as in N[a] >= 10, the comparisons are repeated for each member.
    """
    try:
        return _comparisons(text, scope)
    except _FreeIndex as free:
        at = getattr(text, "at", {})
        members = scope.indexing.sets[free.index]
        member_texts = [for_member(text, {**at, free.index: member}) for member in members]
    comparisons = []
    for member_text in member_texts:
        comparisons += parse_constraint(member_text, scope)
    return comparisons


def _comparisons(text: str, scope: Scope) -> list[tuple[sp.Expr, bool]]:
    """Return (g, is_equality) for each link of a chain like a <= b <= c. A lone = means ==."""
    with_double_equals = re.sub(r"(?<![<>=!])=(?!=)", "==", text)
    reader = Reader(for_member(with_double_equals, getattr(text, "at", {})), scope)
    if not isinstance(reader.tree, ast.Compare):
        raise InputError(f'{quote(text)} compares nothing. Write it like "X >= 2e6".')
    sides = [reader.read_checked(side) for side in [reader.tree.left, *reader.tree.comparators]]
    comparisons = []
    for sign, (left, right) in zip(reader.tree.ops, pairwise(sides)):
        if not isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.Eq):
            reader.refuse("only <=, >= and == can be used in a constraint.")
        slack = right - left if isinstance(sign, ast.Lt | ast.LtE) else left - right
        comparisons.append((slack, isinstance(sign, ast.Eq)))
    return comparisons


def forms_of(functions: Mapping[str, Callable[..., sp.Expr]]) -> dict[str, dict[str, Text | None]]:
    """Return each function's arguments after its first, with their defaults, for `parse_call`."""
    forms: dict[str, dict[str, Text | None]] = {}
    for name, function in functions.items():
        arguments = list(inspect.signature(function).parameters.values())
        if arguments:
            forms[name] = {
                argument.name: None if argument.default is argument.empty else argument.default
                for argument in arguments[1:]
            }
    return forms


def parse_call(
    text: str, scope: Scope, forms: Mapping[str, Mapping[str, Text | None]], kind: str
) -> tuple[str, dict[str, sp.Expr]]:
    """Return the name and all the arguments of a call like `name(a, b=1)`, or of a bare name.

    `forms` gives each name's arguments and their defaults, with None for those that are required.
    `kind` is what messages call such a name, like "distribution".
    """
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
    given |= {reader.names.get(keyword.arg or "", ""): keyword.value for keyword in call.keywords}
    lacks_one = any(form[argument] is None and argument not in given for argument in form)
    has_unknown = not given.keys() <= form.keys()
    has_surplus = len(given) < len(call.args) + len(call.keywords)  # too many, or one given twice
    if lacks_one or has_unknown or has_surplus:
        usage = ", ".join(
            argument if default is None else f"{argument}={default}"
            for argument, default in form.items()
        )
        reader.refuse(f"write it as {name}({usage}).")
    defaults = {
        argument: parse(default, scope)
        for argument, default in form.items()
        if argument not in given and default is not None
    }
    arguments = {argument: reader.read_checked(node) for argument, node in given.items()}
    return name, defaults | arguments


def exact(value: float) -> sp.Expr:
    """Return a number as the fraction that was typed, so that closed forms stay exact."""
    if isinstance(value, int) and abs(value) < _LARGEST_INTEGER:
        return sp.Integer(value)
    if isinstance(value, int) or not math.isfinite(value):
        raise InputError("a number must be finite.")
    return sp.Rational(repr(float(value)))


class Reader:
    """The syntax tree of one text, with the methods that read its nodes into SymPy.

    A method's `depth` is how deeply its node is nested in the text.
    """

    def __init__(self, text: Text, scope: Scope) -> None:
        """Parse `text` into `tree`, or raise InputError if it is not a well-formed expression."""
        self.text = str(text)
        self.scope = scope
        self.indexing = scope.indexing
        # The member for which each index stands, by the text's own key or by an enclosing sum.
        self.at: dict[str, str] = dict(getattr(text, "at", {}))
        self._open_terms = 1  # the product of the lengths of the sums that are being read
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            self.refuse("expected a number or an expression in quotes.")
        if len(self.text) > limits.EXPRESSION_CHARACTERS:
            self.refuse(
                f"longer than {limits.EXPRESSION_CHARACTERS:,} characters. Split it into "
                "definitions."
            )
        if not isinstance(text, str):
            exact(text)  # refuses a number that is not finite
        # `names` gives the user's name for each placeholder in the tree.
        self.tree, self.names = syntax_tree(self.text)

    def refuse(self, reason: str) -> NoReturn:
        """Raise InputError, quoting the text before the `reason`."""
        refuse(self.text, reason)

    def read_checked(self, node: ast.expr) -> sp.Expr:
        """Return the expression of `node`, checked to be real, finite and not too large.

        Its size and its depth are measured with all definitions written out.
        """
        expression = self._read(node, 0)
        size: dict[sp.Expr, int] = {}
        depth: dict[sp.Expr, int] = {}
        for part in nodes([expression]):
            size[part] = 1 + sum(size[argument] for argument in part.args)
            depth[part] = 1 + max((depth[argument] for argument in part.args), default=0)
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
        """Raise InputError if `part` is a very long fraction, or too large for floating point."""
        is_long = part.is_Rational and max(abs(part.p), part.q).bit_length() > _MOST_FRACTION_BITS
        if is_long or (part.is_Number and part.is_finite and abs(part) > _LARGEST_NUMBER):
            self.refuse("a number in it is too large.")

    def _read(self, node: ast.expr, depth: int) -> sp.Expr:
        """Return the expression of `node`. The cases here are the whitelist; others are refused."""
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
                # A long sum is a deep tree but no nesting, so it is read in a loop.
                chain = []
                while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
                    chain.append(node)
                    node = node.left
                left = self._read(node, depth + 1)
                for link in reversed(chain):
                    right = self._read(link.right, depth + 1)
                    if self.scope.watch:
                        self.scope.watch(left, right, isinstance(link.op, ast.Add | ast.Sub))
                    left = _ARITHMETIC[type(link.op)](left, right)
                return left
            case ast.Subscript(value=ast.Name(id=placeholder), slice=index) if self.scope.index:
                name, date = self._name_and_date(self.names[placeholder], index, depth + 1)
                if date is None:
                    return self.scope.name(name)
                return self.scope.index(name, self._read(date, depth + 1))
            case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
                return self._call(self.names[placeholder], arguments, depth + 1)
            case ast.Tuple():
                self.refuse("write numbers with a decimal point and no thousands marks.")
        return self.refuse(f"this is not arithmetic, and Python is not run. {GRAMMAR}")

    def _name(self, name: str) -> sp.Expr:
        """Return the meaning of a name that has no subscript.

        An index is the number of its current member. Any other name means what the scope says, or
        failing that may be a named member of a set, which also stands for its number.
        """
        indexing = self.indexing
        if name in self.at:
            return sp.Integer(indexing.number(name, self.at[name]))
        if name in indexing.sets:
            error = _FreeIndex(
                f"in {quote(self.text)}: {name} has no value here. Sum over it, like "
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
            for index, members in indexing.sets.items():
                if name in members:
                    return sp.Integer(indexing.number(index, name))
            raise

    def _name_and_date(
        self, name: str, subscript: ast.expr, depth: int
    ) -> tuple[str, ast.expr | None]:
        """Return the plain name that name[subscript] means, and any date after its indices."""
        sets = self.indexing.families.get(name, ())
        if not sets:
            return name, subscript
        parts = subscript.elts if isinstance(subscript, ast.Tuple) else [subscript]
        indices = parts[: len(sets)]
        has_date = len(parts) == len(sets) + 1
        has_time_as_index = any(
            isinstance(node, ast.Name) and self.names[node.id] == "t"
            for index in indices
            for node in ast.walk(index)
        )
        if has_time_as_index or not (has_date or len(parts) == len(sets)):
            self.refuse(
                f"write it like {name}[{', '.join(sets)}], or {name}[{', '.join(sets)}, t-1]."
            )
        members = [self._member(index, over, name, depth) for index, over in zip(indices, sets)]
        date = parts[-1] if has_date else None
        return member_name(name, members), date

    def _member(self, node: ast.expr, over: str, family: str, depth: int) -> str:
        """Return the member of the set `over` that an index of `family` picks.

        The index may be a set that has a value here, a member's name, or a whole number. In a set
        of named members, a number is a place, counted from 1.
        """
        members = self.indexing.sets[over]
        word = self.names[node.id] if isinstance(node, ast.Name) else ""
        if word in self.at or word in members:
            member = self.at.get(word, word)
        else:
            number = self.scope.whole(self._read(node, depth))
            by_place = not members[0].isdecimal() and 1 <= number <= len(members)
            member = members[number - 1] if by_place else str(number)
        if member not in members:
            raise self._out_of_range(family, member, over)
        return member

    def _out_of_range(self, family: str, member: str, over: str) -> OutOfRange:
        """Return the error for a `member` of `family` that is not in the set `over`."""
        if self.at:
            indices = " and ".join(f"{index} = {value}" for index, value in self.at.items())
            context = f"for {indices}, "
            current = next(iter(self.at.values()))
            table = f'{{ {current} = "...", else = "..." }}'
            fix = f"Give that member its own expression, like {table}, or use where()."
        else:
            context = ""
            fix = "Use one of those."
        error = OutOfRange(
            f"in {quote(self.text)}: {context}there is no "
            f"{family}[{member}], as {over} is {self.indexing.span(over)}. {fix}"
        )
        error.text = self.text
        return error

    def _sum(self, arguments: list[ast.expr], depth: int) -> sp.Expr:
        """Return sum(EXPR, SET, ...) written out, with a term for each combination of members."""
        over = [self.names[node.id] if isinstance(node, ast.Name) else "" for node in arguments[1:]]
        if not over or not set(over) <= self.indexing.sets.keys():
            self.refuse(
                f"write it like sum(EXPR, SET), with a set from: {listing(self.indexing.sets)}."
            )
        count = math.prod(len(self.indexing.sets[name]) for name in over)
        self._open_terms *= count
        if self._open_terms > limits.EXPRESSION_NODES:
            refuse_too_large(self.text)
        outer = self.at
        terms = []
        for members in itertools.product(*(self.indexing.sets[name] for name in over)):
            self.at = outer | dict(zip(over, members))
            terms.append(self._read(arguments[0], depth))
        self.at = outer
        self._open_terms //= count
        return sp.Add(*terms)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """Return base^exponent, or raise InputError if it is too large or is not real."""
        if exponent.is_Number:
            if exponent.is_finite and abs(exponent) > _LARGEST_EXPONENT:
                self.refuse(f"an exponent above {_LARGEST_EXPONENT:,} is too large.")
            if exponent.is_Rational and exponent.q > _HIGHEST_EXACT_ROOT:
                exponent = sp.Float(float(exponent))  # exact roots of numbers take too long
        result = base**exponent
        self._check_magnitude(result.as_coeff_Mul()[0])
        if result.is_number and result.is_real is False:
            self.refuse("this divides by zero or has no real value.")
        return result

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> sp.Expr:
        """Return the function `name`, built in or from the scope, applied to its arguments."""
        if name == "where":
            if len(arguments) != 3 or not isinstance(arguments[0], ast.Compare):
                self.refuse("write it like where(year < 1900, a, b).")
            return self._where(arguments[0], arguments[1], arguments[2], depth)
        if name == "sum" and self.indexing.sets:
            return self._sum(arguments, depth)
        allowed = [*_ONE_ARGUMENT, "mod", "min", "max", "where", *self.scope.functions]
        if name not in allowed:
            self.refuse(f"{unknown('function', name, allowed)} For a product, write {name}*(...).")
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
        value = self._exp_argument(values[0]) if name == "exp" else values[0]
        return _ONE_ARGUMENT[name](value)

    def _exp_argument(self, value: sp.Expr) -> sp.Expr:
        """Return an argument of exp with its large numbers as floats, unless exp would overflow.

        SymPy would otherwise expand exp(1e9*log(2)) digit by digit.
        """
        floats = {
            number: sp.Float(number)
            for number in value.atoms(sp.Rational)
            if abs(number) > _LARGEST_EXP_ARGUMENT
        }
        value = value.xreplace(floats)
        if value.is_number and value.is_real and value > _LARGEST_EXP_ARGUMENT:
            self.refuse("a number in it is too large.")
        return value

    def _where(
        self, test: ast.Compare, if_true: ast.expr, if_false: ast.expr, depth: int
    ) -> sp.Expr:
        """Return where(test, if_true, if_false), written with `IfLess`.

        A test of indices alone is decided here, and only its branch is read, since the other may
        name a member that is out of range.
        """
        sides = [self._read(side, depth) for side in [test.left, *test.comparators]]
        # Fractional dates and remainders carry rounding error, so sides this close count as equal.
        has_dates = self.scope.is_seasonal and not TIME.isdisjoint(names_in(*sides))
        is_rounded = has_dates or any(side.has(Remainder) for side in sides)
        margin = tolerances.MOMENT if is_rounded else 0
        if self.at:
            used = {symbol.name for side in sides for symbol in side.free_symbols}
            if used <= self.indexing.sizes.keys():
                indicator = _conditional(test.ops, sides, margin, sp.S.One, sp.S.Zero)
                holds = evaluate(indicator, self.indexing.sizes)
                return self._read(if_true if holds else if_false, depth)
        return _conditional(
            test.ops, sides, margin, self._read(if_true, depth), self._read(if_false, depth)
        )


def _conditional(
    signs: list[ast.cmpop], sides: list[sp.Expr], margin: float, if_true: sp.Expr, if_false: sp.Expr
) -> sp.Expr:
    """Return an expression that is `if_true` where a chain of comparisons holds, else `if_false`.

    Two sides within `margin` of each other count as equal. Any sign but < <= > >= tests equality.
    """
    result = if_true
    for sign, (left, right) in zip(signs, pairwise(sides)):
        is_reversed = isinstance(sign, ast.Gt | ast.GtE)
        low = right if is_reversed else left
        high = left if is_reversed else right
        if isinstance(sign, ast.Lt | ast.Gt):
            result = IfLess(low + margin, high, result, if_false)
        elif isinstance(sign, ast.LtE | ast.GtE):
            result = IfLess(high + margin, low, if_false, result)
        else:
            if_at_most = IfLess(high + margin, low, if_false, result)
            result = IfLess(low + margin, high, if_false, if_at_most)
    return result
