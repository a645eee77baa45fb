"""This module describes the sets of a problem, and the families of names that run over them.

A family N[a] has a member for each element of the set a. The member N[2] has the plain name N_2.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from bioecon.errors import InputError, listing, quote

_KEY = re.compile(r"\s*(\w+)\s*\[([^\[\]]*)\]\s*")  # like N[a] or move[a, j]


class MemberText(str):
    """The text of an expression, as it applies to one member of a family."""

    at: Mapping[str, str]  # the member for which each index stands
    key: str  # under which the text was written, like N[a]


def for_member(text: Any, at: Mapping[str, str], key: str = "") -> MemberText:
    """Return `text`, marked with the values `at` of its indices and with its `key`."""
    marked = MemberText(text)
    marked.at = at
    marked.key = key
    return marked


class OutOfRange(InputError):
    """The error for an index outside its set. The expression's `text` lets its line be found."""

    text = ""


def split_key(key: str) -> tuple[str, list[str]]:
    """Return the name in a key like N[a, north], and its indices if it has any."""
    match = _KEY.fullmatch(key)
    if not match:
        return key, []
    return match[1], [index.strip() for index in match[2].split(",")]


def member_name(family: str, members: tuple[str, ...] | list[str]) -> str:
    """Return the plain name of a member, like N_2_north."""
    return "_".join([family, *members])


@dataclass(frozen=True)
class Indexing:
    """The sets of a problem, and its families."""

    sets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the members of each
    families: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the sets of each
    sizes: Mapping[str, int] = field(default_factory=dict)  # parameters that a set's ends use

    def members(self, family: str) -> dict[str, tuple[str, ...]]:
        """Return the plain name of each member of `family`, with the values of its indices."""
        combinations = itertools.product(*(self.sets[name] for name in self.families[family]))
        return {member_name(family, members): members for members in combinations}

    def number(self, name: str, member: str) -> int:
        """Return a numbered member's own number, or a named one's place in the set, from 1."""
        return int(member) if member.isdecimal() else self.sets[name].index(member) + 1

    def span(self, name: str) -> str:
        """Return the members of a set in words, like "1 to 12" or "north, south"."""
        members = self.sets[name]
        return f"{members[0]} to {members[-1]}" if members[0].isdecimal() else listing(members)

    def covered_by(self, key: str) -> Iterator[tuple[str, dict[str, str]]]:
        """Yield each plain name that N, N[a], N[2] or N[a, north] covers, and its indices' values.

        A key that names no family covers only itself.
        """
        family, indices = split_key(key)
        if family not in self.families:
            yield key, {}
            return
        sets = self.families[family]
        indices = indices or list(sets)
        if len(indices) != len(sets):
            raise InputError(f"{quote(key)}: write it like {family}[{', '.join(sets)}].")
        # An index is either a set, which picks all of its members, or one member.
        picked = [self.sets.get(index, (index,)) for index in indices]
        for members, name in zip(picked, sets):
            if not set(members) <= set(self.sets[name]):
                raise InputError(f"{quote(key)}: {name} is {self.span(name)}. Use one of those.")
        for members in itertools.product(*picked):
            # The key may call a set by another name than the family does, so both get the value.
            at = dict(zip(sets, members))
            at |= {index: member for index, member in zip(indices, members) if index in self.sets}
            yield member_name(family, members), at

    def spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return `values` by plain names. A member's text is marked with its indices' values.

        A key that covers fewer members overrides one that covers more.
        """
        covered = {key: list(self.covered_by(str(key))) for key in values}
        by_name: dict[str, Any] = {}
        for key in sorted(covered, key=lambda key: -len(covered[key])):
            value = values[key]
            for name, at in covered[key]:
                is_member_text = at and isinstance(value, str)
                by_name[name] = for_member(value, at, key) if is_member_text else value
        return by_name
