"""This module holds equations by index: one line for many members of a family, with sums as sums.

The solvers see every family written out, as N_1, N_2 and so on. A reader wants N_{a} instead, so
here a quantity is a `Ref` whose subscripts may hold an `Index`, and a sum is a `Total`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from bioecon.compile.functions import IfLess, nodes
from bioecon.compile.tape import evaluate
from bioecon.errors import listing
from bioecon.model.model import Model
from bioecon.model.variables import internal, lagged, names_in

Line = tuple[sp.Expr, sp.Expr]  # the left and right sides of an equation
MEMBER = "@member "  # begins the symbol of a member that has a name and no number

_MOST_MEMBERS_LISTED = 12  # after an equation, or under a sum
# This lies between SymPy's precedence of a sum and of a product, so only a sum gets brackets.
_SUMMAND_PRECEDENCE = 45


class Index(sp.Dummy):
    """A symbol that runs over `members`, which are some or all of those of the set `over`."""

    over: str
    members: tuple[str, ...]

    @classmethod
    def of(cls, over: str, members: Iterable[str]) -> "Index":
        """Return a new index, which differs from every other, even one with the same members."""
        index = cls(over)
        index.over = over
        index.members = tuple(members)
        return index


class Ref(sp.Function):
    """A reference to a quantity at a date and with subscripts, such as N[a-1, t+1].

    Its arguments are (family, date, *subscripts). The date counts periods after t, so a lag is
    negative. A quantity that belongs to no family is its own, and has no subscripts.
    """

    @classmethod
    def to(cls, name: str, date: int = 0, subscripts: Sequence[sp.Expr] = ()) -> "Ref":
        """Return a reference to the quantity or family `name`."""
        return cls(sp.Symbol(name), date, *subscripts)

    @property
    def family(self) -> str:
        return self.args[0].name

    @property
    def date(self) -> int:
        return int(self.args[1])

    @property
    def subscripts(self) -> tuple[sp.Expr, ...]:
        return self.args[2:]


class Total(sp.Function):
    """The sum of a term over the members of an index, with the arguments (term, index)."""


class Over(sp.Function):
    """A `Total` as it is printed. Its second argument is a symbol like "a" or "a = 2 to 9"."""

    def _sympystr(self, printer: Any) -> str:
        term, span = self.args
        return f"sum({printer.doprint(term)}, {span.name})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        term, span = self.args
        below, _, above = span.name.replace("_", r"\_").partition(" to ")
        text = rf"\sum_{{{below}}}^{{{above}}} {printer.parenthesize(term, _SUMMAND_PRECEDENCE)}"
        return rf"\left({text}\right)^{{{exp}}}" if exp else text


class Equation(NamedTuple):
    """An equation left = right, which holds for every member of each of its `indices`."""

    left: sp.Expr
    right: sp.Expr
    indices: tuple[Index, ...] = ()

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "Equation":
        """Return this equation with `change` applied to both sides."""
        return Equation(change(self.left), change(self.right), self.indices)


def sum_over(term: sp.Expr, indices: Iterable[Index]) -> sp.Expr:
    """Return the sum of `term` over the `indices`, with factors common to all members outside."""
    for index in indices:
        outside, inside = term.as_independent(index, as_Add=False)
        term = outside * Total(inside, index)
    return term


def _blocks(rows: Sequence[tuple[str, ...]]) -> Iterator[list[tuple[str, ...]]]:
    """Split `rows`, each a member from each of up to two sets, into blocks that have every pairing.

    A block is yielded as its members of each set. So the rows (1, x), (2, x) and (3, y) give the
    blocks [(1, 2), (x,)] and [(3,), (y,)].
    """
    if len(rows[0]) < 2:
        yield [tuple(column) for column in zip(*rows)]
        return
    partners: dict[str, tuple[str, ...]] = {}
    for first, second in rows:
        partners[first] = (*partners.get(first, ()), second)
    for seconds in dict.fromkeys(partners.values()):
        firsts = tuple(first for first in partners if partners[first] == seconds)
        yield [firsts, seconds]


class Sets:
    """A model's sets, with the operations on indices and subscripts that depend on them.

    An argument named `at` gives the member for which each index stands.
    """

    def __init__(self, model: Model) -> None:
        self.indexing = model.spec._indexing
        self._values = model.values()
        self._constants = model.equations.names.constants

    def member(self, subscript: sp.Expr, over: str) -> str:
        """Return the member of the set `over` that a subscript without indices means.

        In a set of named members, a number is a place, counted from 1. The result may lie outside
        the set, as age 0 does when the ages begin at 1.
        """
        if subscript.is_Symbol and subscript.name.startswith(MEMBER):
            return subscript.name.removeprefix(MEMBER)
        number = int(evaluate(subscript, self._values))
        members = self.indexing.sets[over]
        is_by_place = not members[0].isdecimal() and 1 <= number <= len(members)
        return members[number - 1] if is_by_place else str(number)

    @staticmethod
    def subscript(member: str) -> sp.Expr:
        """Return a member as a subscript: its number, or a symbol if it has a name."""
        return sp.Integer(member) if member.isdecimal() else sp.Symbol(MEMBER + member)

    def placed(self, expression: sp.Expr, at: Mapping[Index, str]) -> sp.Expr:
        """Return `expression` with members in place of indices.

        An index that is a whole subscript becomes the member itself. In arithmetic, such as a - 1,
        it becomes the member's number.
        """
        members = {index: self.subscript(member) for index, member in at.items()}
        numbers = {
            index: sp.Integer(self.indexing.number(index.over, member))
            for index, member in at.items()
        }
        refs = {}
        for ref in expression.atoms(Ref):
            subscripts = [members.get(old, old.xreplace(numbers)) for old in ref.subscripts]
            refs[ref] = Ref.to(ref.family, ref.date, subscripts)
        return expression.xreplace(refs | numbers)

    def choose_branches(self, expression: sp.Expr, at: Mapping[Index, str]) -> sp.Expr:
        """Replace each `where` that the members and the parameters decide by its chosen branch."""
        for node in reversed(nodes([expression])):  # the outermost first
            if isinstance(node, IfLess) and expression.has(node):
                left, right, if_less, otherwise = node.args
                gap = self.placed(left - right, at)
                if not gap.has(Ref, Index) and names_in(gap) <= self._constants:
                    branch = if_less if evaluate(gap, self._values) < 0 else otherwise
                    return self.choose_branches(expression.xreplace({node: branch}), at)
        return expression

    def group_members(
        self, indices: Sequence[Index], forms: Mapping[tuple[str, ...], Line]
    ) -> Iterator[Equation]:
        """Yield an equation for each block of members whose equations have the same form.

        `forms` gives the two sides, in terms of the `indices`, for each row of members. A row joins
        the commonest form if that says the same once its members are put in.
        """
        if not forms:
            return
        [(commonest, _)] = Counter(forms.values()).most_common(1)

        def written_in(form: Line, row: tuple[str, ...]) -> list[sp.Expr]:
            return [self.placed(side, dict(zip(indices, row))) for side in form]

        rows_by_form: dict[Line, list[tuple[str, ...]]] = {}
        for row, form in forms.items():
            fits = form == commonest or written_in(form, row) == written_in(commonest, row)
            rows_by_form.setdefault(commonest if fits else form, []).append(row)
        for form, rows in rows_by_form.items():
            for block in _blocks(rows):
                yield self._block_equation(form, indices, block)

    def _block_equation(
        self, form: Line, indices: Sequence[Index], block: Sequence[tuple[str, ...]]
    ) -> Equation:
        """Return `form` with new indices that run over one block. A lone member is written in."""
        lone = {}
        narrowed = {}
        for index, members in zip(indices, block):
            if len(members) == 1:
                lone[index] = members[0]
            else:
                narrowed[index] = Index.of(index.over, members)
        left, right = (self.placed(side, lone).xreplace(narrowed) for side in form)
        return Equation(left, right, tuple(narrowed.values()))

    def span(self, index: Index) -> str:
        """Return an index's members in words: like "2 to 9" for a run of numbers, or as a list."""
        members = index.members
        whole_set = self.indexing.sets[index.over]
        is_unbroken = whole_set.index(members[-1]) - whole_set.index(members[0]) == len(members) - 1
        if is_unbroken and len(members) > 2 and members[0].isdecimal():
            return f"{members[0]} to {members[-1]}"
        return listing(members, _MOST_MEMBERS_LISTED)

    def printable(self, expression: sp.Expr, names: Mapping[Index, str] | None = None) -> sp.Expr:
        """Return `expression` in plain symbols like N_{a-1}, with each `Total` as an `Over`.

        `names` gives the names of the indices in use. The index of a sum takes the name of its set,
        with a prime if that name is in use.
        """
        names = dict(names or {})
        if isinstance(expression, Index):
            return sp.Symbol(names.get(expression, expression.over))
        if isinstance(expression, Total):
            term, index = expression.args
            name = index.over
            while name in names.values():
                name += "'"
            is_whole = index.members == self.indexing.sets[index.over]
            span = name if is_whole else f"{name} = {self.span(index)}"
            return Over(self.printable(term, names | {index: name}), sp.Symbol(span))
        if isinstance(expression, Ref):
            return self._symbol(expression, names)
        parts = [self.printable(part, names) for part in expression.args]
        return expression.func(*parts) if parts else expression

    def _symbol(self, ref: Ref, names: Mapping[Index, str]) -> sp.Symbol:
        """Return the plain symbol for `ref`, whose name holds its subscripts and its date.

        The future value of a user's quantity is named like `@next X`, or `@next X[t+2]`.
        """
        name = ref.family
        date = ref.date
        if ref.subscripts:
            below = ",".join(str(self.printable(subscript, names)) for subscript in ref.subscripts)
            name += "_{" + below.replace(MEMBER, "").replace(" ", "") + "}"
        if date <= 0:
            return lagged(name, -date)
        if name.startswith("@"):
            return sp.Symbol(f"{name}[t+{date}]")
        if date == 1:
            return internal(f"next {name}")
        return internal(f"next {name}[t+{date}]")
