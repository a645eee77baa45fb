"""Equations for the members of a family, folded back into sums and one line for many."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import sympy as sp

from bioecon.errors import listing
from bioecon.model.indexing import Indexing
from bioecon.model.variables import symbols_in

Line = tuple[sp.Expr, sp.Expr]
MOST_LINES = 4  # for one family; the rest are counted


class Over(sp.Function):
    """Over(term, span) is the sum of the term over the members that the symbol `span` names."""

    def _sympystr(self, printer: Any) -> str:
        return f"sum({printer.doprint(self.args[0])}, {self.args[1].name})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        below, _, above = self.args[1].name.replace("_", r"\_").partition(" to ")
        text = rf"\sum_{{{below}}}^{{{above}}} {printer.parenthesize(self.args[0], 45)}"
        return rf"\left({text}\right)^{{{exp}}}" if exp else text


class Folder:
    """The member N_3, seen from a = 4, is the symbol N_{a-1}."""

    def __init__(self, indexing: Indexing) -> None:
        self.indexing = indexing
        self._members = {
            name: (family, indices)
            for family in indexing.families
            for name, indices in indexing.members(family).items()
        }

    def _member(self, symbol: sp.Symbol) -> tuple[str, str, tuple[str, ...], str]:
        """What comes before the family's name, that name, the indices, and any date."""
        head, name, date = re.fullmatch(r"((?:@\w+ )*)([^\[]*)(.*)", symbol.name).groups()  # type: ignore[union-attr]
        return head, *self._members.get(name, (name, ())), date

    def _from(
        self, expression: sp.Expr, at: Mapping[str, str], reach: int, prime: str = ""
    ) -> sp.Expr:
        """With the indices that are within `reach` of those in `at` written by their sets."""

        def relative(index: str, member: str) -> str:
            if index not in at:
                return member
            gap = self.indexing.number(index, member) - self.indexing.number(index, at[index])
            near = abs(gap) <= reach and member.isdecimal()
            return index + prime if not gap else f"{index}{prime}{gap:+}" if near else member

        renamed = {}
        for symbol in symbols_in(expression):
            head, family, indices, date = self._member(symbol)
            if indices:
                below = ",".join(map(relative, self.indexing.families[family], indices))
                if below != ",".join(indices):
                    renamed[symbol] = sp.Symbol(f"{head}{family}_{{{below}}}{date}")
        return expression.xreplace(renamed)

    def summed(self, expression: sp.Expr) -> sp.Expr:
        """Terms that are alike for a run of members become a sum, whose index has a prime."""
        if expression.is_Atom:
            return expression
        parts = [*map(self.summed, expression.args)]
        for index, members in (
            self.indexing.sets.items() if len(parts) > 2 and expression.is_Add else ()
        ):
            alike: dict[sp.Expr, dict[int, sp.Expr]] = {}
            for term in parts:
                if own := [*map(members.index, self._indices(term, index))]:
                    form = self._from(term, {index: members[max(own)]}, 1, "'")
                    alike.setdefault(form, {})[max(own)] = term
            runs: dict[str, list[sp.Expr]] = {}
            for form, terms in alike.items():
                first, last = min(terms), max(terms)
                if len(terms) == last - first + 1 > 2:
                    ends = f" = {members[first]} to {members[last]}" * (len(terms) < len(members))
                    runs.setdefault(f"{index}'{ends}", []).append(form)
                    parts = [part for part in parts if part not in terms.values()]
            parts += [Over(sp.Add(*forms), sp.Symbol(span)) for span, forms in runs.items()]
        return expression if tuple(parts) == expression.args else expression.func(*parts)

    def _indices(self, term: sp.Expr, index: str) -> Iterator[str]:
        for _, family, indices, _ in map(self._member, symbols_in(term)):
            sets = self.indexing.families[family] if indices else ()
            yield from (member for name, member in zip(sets, indices) if name == index)

    def folded(self, lines: Sequence[Line], owners: Sequence[str]) -> list[tuple[Line, str]]:
        """Each line that is kept, with the members that it stands for. A line has one owner."""
        found: list[tuple[Line, str]] = []
        named = [self._members.get(owner, (owner, ())) for owner in owners]
        for family, group in groupby(zip(lines, named), key=lambda pair: pair[1][0]):
            alike: dict[Line, list[tuple[Line, tuple[str, ...]]]] = {}
            for (left, right), (_, indices) in group:
                line = self.summed(left), self.summed(right)
                at = dict(zip(self.indexing.families.get(family, ()), indices))
                form = self._from(line[0], at, 1), self._from(line[1], at, 1)
                alike.setdefault(form, []).append((line, indices))
            shown = [
                (form, self._span(family, [indices for _, indices in own]))
                if own[1:]
                else (own[0][0], "")
                for form, own in alike.items()
            ]
            if len(shown) > MOST_LINES:
                shown = [shown[0], (shown[1][0], f"and {len(shown) - 3} more, up to"), shown[-1]]
            found += shown
        return found

    def _span(self, family: str, members: Sequence[tuple[str, ...]]) -> str:
        spans = []
        for name, used in zip(self.indexing.families[family], zip(*members)):
            own, every = [*dict.fromkeys(used)], self.indexing.sets[name]
            unbroken = every.index(own[-1]) - every.index(own[0]) == len(own) - 1 > 1
            spans.append(
                f"{name} = {own[0]} to {own[-1]}"
                if unbroken and own[0].isdecimal()
                else f"{name} = {listing(own, 6)}"
            )
        return f"for {' and '.join(spans)}"
