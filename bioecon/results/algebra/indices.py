"""Equations by index: one line for many members of a family, with sums left as sums."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from bioecon.compile.functions import IfLess, nodes
from bioecon.compile.tape import evaluate
from bioecon.errors import listing
from bioecon.model.model import Model
from bioecon.model.variables import internal, lagged, names_in

Line = tuple[sp.Expr, sp.Expr]
MEMBER = "@member "  # begins the symbol of a member that has a name and no number


class Index(sp.Dummy):
    """It runs over some of the `members` of the set `over`."""

    over: str
    members: tuple[str, ...]

    @classmethod
    def of(cls, over: str, members: Iterable[str]) -> "Index":
        index = cls(over)
        index.over = over
        index.members = tuple(members)
        return index


class Ref(sp.Function):
    """Ref(name, date, *subscripts) is a quantity so many periods after t."""

    @classmethod
    def to(cls, name: str, date: int = 0, subscripts: Sequence[sp.Expr] = ()) -> "Ref":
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
    """Total(term, index) is the sum of the term over the index's members."""


class Over(sp.Function):
    """A `Total` as it is printed. Its second argument is a symbol that names the span."""

    def _sympystr(self, printer: Any) -> str:
        return f"sum({printer.doprint(self.args[0])}, {self.args[1].name})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        below, _, above = self.args[1].name.replace("_", r"\_").partition(" to ")
        text = rf"\sum_{{{below}}}^{{{above}}} {printer.parenthesize(self.args[0], 45)}"
        return rf"\left({text}\right)^{{{exp}}}" if exp else text


class Equation(NamedTuple):
    """It holds for every member of each of the `indices`."""

    left: sp.Expr
    right: sp.Expr
    indices: tuple[Index, ...] = ()

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "Equation":
        return Equation(change(self.left), change(self.right), self.indices)


def total(term: sp.Expr, indices: Iterable[Index]) -> sp.Expr:
    """With any factor that is the same for all members taken outside."""
    for index in indices:
        outside, inside = term.as_independent(index, as_Add=False)
        term = outside * Total(inside, index)
    return term


def blocks(rows: Sequence[tuple[str, ...]]) -> Iterator[list[tuple[str, ...]]]:
    """Members of up to two sets, in blocks that have every pairing. Each gives a list by set."""
    if len(rows[0]) < 2:
        yield [tuple(column) for column in zip(*rows)]
        return
    partners: dict[str, tuple[str, ...]] = {}
    for first, second in rows:
        partners[first] = (*partners.get(first, ()), second)
    for seconds in dict.fromkeys(partners.values()):
        yield [tuple(first for first in partners if partners[first] == seconds), seconds]


class Sets:
    """What a model's sets say of indices and subscripts."""

    def __init__(self, model: Model) -> None:
        self.indexing = model.spec._indexing
        self._values = model.values()
        self._constants = model.equations.names.constants

    def member(self, subscript: sp.Expr, over: str) -> str:
        """That of the set `over` which a subscript without indices means. It may not exist."""
        if subscript.is_Symbol and subscript.name.startswith(MEMBER):
            return subscript.name.removeprefix(MEMBER)
        number = int(evaluate(subscript, self._values))
        members = self.indexing.sets[over]
        is_by_place = not members[0].isdecimal() and 1 <= number <= len(members)
        return members[number - 1] if is_by_place else str(number)

    @staticmethod
    def subscript(member: str) -> sp.Expr:
        return sp.Integer(member) if member.isdecimal() else sp.Symbol(MEMBER + member)

    def placed(self, expression: sp.Expr, at: Mapping[Index, str]) -> sp.Expr:
        """With these members for the indices."""
        named = {index: self.subscript(member) for index, member in at.items()}
        numbers = {i: sp.Integer(self.indexing.number(i.over, member)) for i, member in at.items()}
        refs = {
            ref: Ref.to(
                ref.family, ref.date, [named.get(s, s.xreplace(numbers)) for s in ref.subscripts]
            )
            for ref in expression.atoms(Ref)
        }
        return expression.xreplace(refs | numbers)

    def settled(self, expression: sp.Expr, at: Mapping[Index, str]) -> sp.Expr:
        """With each `where` that these members and the parameters decide replaced by its branch."""
        for node in reversed(nodes([expression])):
            if isinstance(node, IfLess) and expression.has(node):
                gap = self.placed(node.args[0] - node.args[1], at)
                if not gap.has(Ref, Index) and names_in(gap) <= self._constants:
                    branch = node.args[2 if evaluate(gap, self._values) < 0 else 3]
                    return self.settled(expression.xreplace({node: branch}), at)
        return expression

    def grouped(
        self, indices: Sequence[Index], forms: Mapping[tuple[str, ...], Line]
    ) -> Iterator[Equation]:
        """An equation for each block of members with one form. A lone member is written in."""
        if not forms:
            return
        [(usual, _)] = Counter(forms.values()).most_common(1)

        def written_in(form: Sequence[sp.Expr], row: tuple[str, ...]) -> list[sp.Expr]:
            return [self.placed(side, dict(zip(indices, row))) for side in form]

        forms = {
            row: usual if form == usual or written_in(form, row) == written_in(usual, row) else form
            for row, form in forms.items()
        }
        for form in dict.fromkeys(forms.values()):
            for block in blocks([row for row in forms if forms[row] == form]):
                pairs = [*zip(indices, block)]
                lone = {index: members[0] for index, members in pairs if len(members) == 1}
                own = {i: Index.of(i.over, members) for i, members in pairs if i not in lone}
                left, right = (self.placed(side, lone).xreplace(own) for side in form)
                yield Equation(left, right, tuple(own.values()))

    def span(self, index: Index) -> str:
        own = index.members
        every = self.indexing.sets[index.over]
        is_unbroken = every.index(own[-1]) - every.index(own[0]) == len(own) - 1 > 1
        return f"{own[0]} to {own[-1]}" if is_unbroken and own[0].isdecimal() else listing(own, 12)

    def printed(self, expression: sp.Expr, names: Mapping[Index, str] | None = None) -> sp.Expr:
        """In plain symbols like N_{a-1}. A sum's index has a prime if its name is in use."""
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
            return Over(self.printed(term, names | {index: name}), sp.Symbol(span))
        if isinstance(expression, Ref):
            return self._symbol(expression, names)
        parts = [self.printed(part, names) for part in expression.args]
        return expression.func(*parts) if parts else expression

    def _symbol(self, ref: Ref, names: Mapping[Index, str]) -> sp.Symbol:
        name = ref.family
        date = ref.date
        if ref.subscripts:
            below = ",".join(str(self.printed(one, names)) for one in ref.subscripts)
            name += "_{" + below.replace(MEMBER, "").replace(" ", "") + "}"
        if date <= 0:
            return lagged(name, -date)
        if name.startswith("@"):
            return sp.Symbol(f"{name}[t+{date}]")
        return internal(f"next {name}" + f"[t+{date}]" * (date > 1))
