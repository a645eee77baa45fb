"""Sets, and the families of names that run over them. The member N[2] is the plain name N_2."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from bioecon.errors import InputError, listing, quote

_KEY = re.compile(r"\s*(\w+)\s*\[([^\[\]]*)\]\s*")


class Bound(str):
    """An expression for one member: `at` gives its indices' values, and `key` is as written."""

    at: Mapping[str, str]
    key: str


def bound(text: Any, at: Mapping[str, str], key: str = "") -> Bound:
    found = Bound(text)
    found.at = at
    found.key = key
    return found


class OutOfRange(InputError):
    """It keeps the expression's `text`, so that its line can be found."""

    text = ""


def split_key(key: str) -> tuple[str, list[str]]:
    """A name, and its indices if it has any."""
    match = _KEY.fullmatch(key)
    return (match[1], [part.strip() for part in match[2].split(",")]) if match else (key, [])


def member_name(family: str, members: tuple[str, ...] | list[str]) -> str:
    return "_".join([family, *members])


@dataclass(frozen=True)
class Indexing:
    sets: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    families: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the sets of each
    sizes: Mapping[str, int] = field(default_factory=dict)  # parameters that a set's ends use

    def members(self, family: str) -> dict[str, tuple[str, ...]]:
        """Each plain name, with its indices."""
        every = itertools.product(*(self.sets[name] for name in self.families[family]))
        return {member_name(family, members): members for members in every}

    def number(self, name: str, member: str) -> int:
        """A numbered member's own number, or a named one's place, from 1."""
        return int(member) if member.isdecimal() else self.sets[name].index(member) + 1

    def span(self, name: str) -> str:
        members = self.sets[name]
        return f"{members[0]} to {members[-1]}" if members[0].isdecimal() else listing(members)

    def meant_by(self, key: str) -> Iterator[tuple[str, dict[str, str]]]:
        """The plain names that N, N[a], N[2] or N[a, north] covers, with their indices' values."""
        family, indices = split_key(key)
        if family not in self.families:
            yield key, {}
            return
        sets = self.families[family]
        if len(indices := indices or [*sets]) != len(sets):
            raise InputError(f"{quote(key)}: write it like {family}[{', '.join(sets)}].")
        for index, name in zip(indices, sets):
            if not {*self.sets.get(index, [index])} <= {*self.sets[name]}:
                raise InputError(f"{quote(key)}: {name} is {self.span(name)}. Use one of those.")
        for members in itertools.product(*(self.sets.get(index, [index]) for index in indices)):
            yield (
                member_name(family, members),
                dict(zip(sets, members))
                | {index: member for index, member in zip(indices, members) if index in self.sets},
            )

    def spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """By plain names. A key that covers fewer members overrides one that covers more."""
        meant = {key: [*self.meant_by(str(key))] for key in values}
        return {
            name: bound(values[key], at, key)
            if at and isinstance(values[key], str)
            else values[key]
            for key in sorted(meant, key=lambda key: -len(meant[key]))
            for name, at in meant[key]
        }
