"""Rows that contain other rows, as area 27 contains 27.4, and that contains 27.4.a."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, quote
from bioecon.tables.table import Table

AGREE = 0.01  # a total may differ from its parts by this share, for rounding
_CODE = re.compile(r"\d[-+,\w.]*|[IVX]+[a-z]?|[A-Z]{2}\d+")
_GROUP_OF_COUNTRIES = re.compile(r"(EU|EA|EEA)\d\d(_\d{4})?|EFTA|OECD|World", re.I)


def rounding_in(parts: np.ndarray, count: np.ndarray) -> np.ndarray:
    """How far a total may be from the sum of so many rounded `parts`."""
    return np.maximum(AGREE * parts, np.minimum(0.5 * count, 0.1 * parts))


def without_parts(table: Table, columns: Sequence[str], apart: Sequence[str]) -> Table:
    """Without the rows that another row holds. The columns `apart` tell a year's rows apart."""
    for column in apart:
        labels = {*table.labels(column)}
        parents = _parents_among(labels)
        if any(parents.values()):
            others = [other for other in apart if other != column]
            is_part = _parts_in(table, column, others, parents, columns)
            table = table.without(is_part, f"as parts of other rows, by {quote(column)}")
    return table


def refuse_groups(table: Table, column: str, labels: Collection[str]) -> None:
    """A file does not say which countries a group like EU27 has."""
    groups = sorted(filter(_GROUP_OF_COUNTRIES.fullmatch, labels))
    if groups:
        raise InputError(
            f"column {quote(column)} has {listing(groups)}, which may hold other rows. Pick the "
            f'rows to add, like `where={{"{column}": "{groups[0]}"}}`.'
        )


def _parents_among(labels: Collection[str]) -> dict[str, list[str]]:
    """For each label, those that seem to hold it, the smallest first."""
    codes = {_plain(label): label for label in labels}
    joined = {code: members for code in codes if (members := _members_of(code, codes))}
    holders: dict[str, list[str]] = defaultdict(list)  # of each beginning of a code
    for code, label in codes.items():
        holders[code].insert(0, label)
        for member in joined.get(code, ()):
            holders[member].append(label)
    found = {}
    for label in labels:
        code = _plain(label)
        beginnings = [part for part in _beginnings(code) if part not in joined.get(code, ())]
        found[label] = [one for part in beginnings for one in holders[part] if one != label]
    return found


def _plain(label: str) -> str:
    """Without a word like "Division" before a code. Case matters only in Roman numerals."""
    code = re.sub(r"(?i)^(sub-? ?)?(area|division|div\.?) +", "", label)
    return code.lower() if code[:1].isdigit() else code


def _beginnings(code: str) -> list[str]:
    """The code, and each larger one that it would lie in. 27.10 does not lie in 27.1."""

    def is_boundary(k: int) -> bool:
        before = code[k - 1]
        after = code[k]
        if not after.isalnum() or before.isdigit() != after.isdigit():
            return True
        return after.islower() and _CODE.fullmatch(code[:k]) is not None

    return [code, *(code[:k] for k in range(len(code) - 1, 0, -1) if is_boundary(k))]


def _members_of(code: str, codes: Collection[str]) -> list[str]:
    """Of a code that joins several, like 3NO or 27.3.b-d, if two or more of them are listed."""
    parts = re.fullmatch(r"(\d[\d.]*)([a-z](?:[-,+]?[a-z])+)", code)
    if parts is None:
        return []
    stem, letters = parts.groups()
    for first, last in re.findall("([a-z])-([a-z])", letters):
        letters += "".join(map(chr, range(ord(first), ord(last))))
    members = [stem + letter for letter in sorted({*letters}) if letter.isalpha()]
    others = [other for other in codes if other != code]
    listed = [member for member in members if any(other.startswith(member) for other in others)]
    return members if len(listed) > 1 else []


def _parts_in(
    table: Table,
    column: str,
    others: Sequence[str],
    parents: dict[str, list[str]],
    columns: Sequence[str],
) -> np.ndarray:
    """Whether each row is held by one that is like it but for its label in `column`.

    Labels only suggest that, so the numbers must agree: a whole equals its parts. Where labels are
    dotted codes it may be more, since some parts may not be listed.
    """
    labels = table.labels(column)
    cases = [*zip(table.labels(table.year), *map(table.labels, others))]
    present = {*zip(cases, labels)}
    holders = [
        next((parent for parent in parents[label] if (case, parent) in present), None)
        for case, label in zip(cases, labels)
    ]
    rows = pd.DataFrame({"case": pd.factorize(pd.Series(cases))[0], "label": labels})
    rows["holder"] = holders
    rows["amount"] = np.nansum([table.numbers(name) for name in columns], axis=0)
    wholes = rows.groupby(["label", "case"])["amount"].sum()
    is_part = np.zeros(len(rows), dtype=bool)
    for holder, held in rows.groupby("holder"):
        by_case = held.groupby("case")["amount"]
        parts = by_case.sum()
        whole = wholes[holder][parts.index]
        excess = (whole - parts).where(whole > 0, 0)  # a whole may be withheld
        slack = rounding_in(parts, by_case.size() + 1)
        code = _plain(str(holder))
        is_dotted = any(_plain(label).startswith(f"{code}.") for label in held["label"].unique())
        agrees = excess >= -slack if is_dotted else excess.abs() <= slack
        if agrees.all() and whole.any():
            is_part[held.index] = True
        elif whole.any() and _CODE.fullmatch(code) and not table.is_filtered_by(column):
            raise InputError(
                f"in column {quote(column)}, {quote(holder)} seems to hold "
                f"{listing(map(quote, held['label'].unique()), 4)}, but is not their sum. Pick the "
                f'rows to add, like `where={{"{column}": "{holder}"}}`.'
            )
    return is_part
