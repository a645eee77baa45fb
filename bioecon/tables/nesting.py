"""Finding rows that contain other rows, as area 27 contains 27.4, and that contains 27.4.a.

The labels suggest which row is a whole and which are its parts, and the numbers must confirm it.
The parts are then left out, so that no catch is counted twice.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, quote
from bioecon.tables.table import Table

ROUNDING_SHARE = 0.01  # a total may differ from the sum of its parts by this share, for rounding
_LARGEST_ROUNDING_SHARE = 0.1  # however small the numbers are
_AREA_CODE = re.compile(r"\d[-+,\w.]*|[IVX]+[a-z]?|[A-Z]{2}\d+")  # like 27.4, IVa or SD24
_GROUP_OF_COUNTRIES = re.compile(r"(EU|EA|EEA)\d\d(_\d{4})?|EFTA|OECD|World", re.I)


def rounding_allowance(parts_sum: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return how far a total may be from `parts_sum`, if `count` numbers in all were rounded.

    It is half a unit for each number, but no less than 1% of the sum and no more than 10%.
    """
    half_units = np.minimum(0.5 * count, _LARGEST_ROUNDING_SHARE * parts_sum)
    return np.maximum(ROUNDING_SHARE * parts_sum, half_units)


def without_parts(table: Table, columns: Sequence[str], distinguishing: Sequence[str]) -> Table:
    """Return the table without the rows that another row contains.

    `columns` hold the catches, and the `distinguishing` columns tell the rows of a year apart.
    """
    for column in distinguishing:
        parents = _parents_among(set(table.labels(column)))
        if any(parents.values()):
            others = [other for other in distinguishing if other != column]
            is_part = _find_parts(table, column, others, parents, columns)
            table = table.without(is_part, f"as parts of other rows, by {quote(column)}")
    return table


def refuse_groups(column: str, labels: Collection[str]) -> None:
    """Raise an input error if a label is a group like EU27, whose countries a file never lists."""
    groups = sorted(filter(_GROUP_OF_COUNTRIES.fullmatch, labels))
    if groups:
        raise InputError(
            f"column {quote(column)} has {listing(groups)}, which may hold other rows. Pick the "
            f'rows to add, like `where={{"{column}": "{groups[0]}"}}`.'
        )


def _parents_among(labels: Collection[str]) -> dict[str, list[str]]:
    """Return for each label the others that seem to contain it, the smallest first."""
    label_by_code = {_code_of(label): label for label in labels}
    members_by_code = {code: _joined_members(code, label_by_code) for code in label_by_code}
    # For each code, its own label, and then the labels that join it with other codes.
    covering: dict[str, list[str]] = defaultdict(list)
    for code, label in label_by_code.items():
        covering[code].insert(0, label)
        for member in members_by_code[code]:
            covering[member].append(label)

    parents: dict[str, list[str]] = {}
    for label in labels:
        code = _code_of(label)
        parents[label] = []
        for prefix in _enclosing_codes(code):
            if prefix not in members_by_code[code]:  # 3NO begins with 3N, but does not lie in it
                parents[label] += [parent for parent in covering[prefix] if parent != label]
    return parents


def _code_of(label: str) -> str:
    """Return the label without a word like "Division", in lower case if it begins with a digit.

    Other labels keep their case, which sets a Roman numeral apart from the letter after it.
    """
    code = re.sub(r"(?i)^(sub-? ?)?(area|division|div\.?) +", "", label)
    return code.lower() if code[:1].isdigit() else code


def _enclosing_codes(code: str) -> list[str]:
    """Return the code, and then each larger area that it would lie in, the smallest first.

    Those are its prefixes that end before punctuation, between a digit and a letter, or before a
    small letter that follows an area's code. So IVa lies in IV, but 27.10 does not lie in 27.1.
    """

    def is_boundary(k: int) -> bool:
        before = code[k - 1]
        after = code[k]
        if not after.isalnum() or before.isdigit() != after.isdigit():
            return True
        return after.islower() and _AREA_CODE.fullmatch(code[:k]) is not None

    prefixes = [code[:k] for k in range(len(code) - 1, 0, -1) if is_boundary(k)]
    return [code, *prefixes]


def _joined_members(code: str, codes: Collection[str]) -> list[str]:
    """Return the codes that one like 3no or 27.3.b-d joins, or none if it is not of that kind.

    It counts as joining them only if two or more of them, or parts of them, are among `codes`.
    """
    match = re.fullmatch(r"(\d[\d.]*)([a-z](?:[-,+]?[a-z])+)", code)
    if match is None:
        return []
    stem, ending = match.groups()
    letters = {letter for letter in ending if letter.isalpha()}
    for first, last in re.findall("([a-z])-([a-z])", ending):
        letters.update(map(chr, range(ord(first), ord(last))))
    members = [stem + letter for letter in sorted(letters)]
    others = [other for other in codes if other != code]
    listed = [member for member in members if any(other.startswith(member) for other in others)]
    return members if len(listed) > 1 else []


def _find_parts(
    table: Table,
    column: str,
    others: Sequence[str],
    parents: dict[str, list[str]],
    columns: Sequence[str],
) -> np.ndarray:
    """Return whether each row is part of one that is like it but for its label in `column`.

    Rows are of the same case if they agree in the year and in the `others` of the label columns.
    Labels only suggest the nesting, so the catches in `columns` must agree in every case: a whole
    equals its parts. Where labels are dotted codes it may be more, since some parts may not be
    listed. If they do not agree, and the whole has an area's code, the user must pick the rows.
    """
    labels = table.labels(column)
    cases = list(zip(table.labels(table.year), *map(table.labels, others)))
    present = set(zip(cases, labels))
    nearest_parents = [
        next((parent for parent in parents[label] if (case, parent) in present), None)
        for case, label in zip(cases, labels)
    ]
    rows = pd.DataFrame({"case": pd.factorize(pd.Series(cases))[0], "label": labels})
    rows["parent"] = nearest_parents
    rows["amount"] = np.nansum([table.numbers(name) for name in columns], axis=0)
    amounts = rows.groupby(["label", "case"])["amount"].sum()

    is_part = np.zeros(len(rows), dtype=bool)
    for parent, parts in rows.groupby("parent"):
        by_case = parts.groupby("case")["amount"]
        parts_sum = by_case.sum()
        whole = amounts[parent][parts_sum.index]
        if not whole.any():
            continue
        excess = (whole - parts_sum).where(whole > 0, 0)  # a whole may be withheld in some cases
        allowance = rounding_allowance(parts_sum, by_case.size() + 1)
        code = _code_of(str(parent))
        part_labels = parts["label"].unique()
        is_dotted = any(_code_of(label).startswith(f"{code}.") for label in part_labels)
        agrees = excess >= -allowance if is_dotted else excess.abs() <= allowance
        if agrees.all():
            is_part[parts.index] = True
        elif _AREA_CODE.fullmatch(code) and not table.is_filtered_by(column):
            raise InputError(
                f"in column {quote(column)}, {quote(parent)} seems to hold "
                f"{listing(map(quote, part_labels), 4)}, but is not their sum. Pick the "
                f'rows to add, like `where={{"{column}": "{parent}"}}`.'
            )
    return is_part
