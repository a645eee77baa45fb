"""This module sets one published value beside the computed one, and gives the pair a status."""

import math
from dataclasses import dataclass

import pandas as pd

from bioecon.model.problem_file import BUNDLED

# The statuses of a check. Only DIFFERS makes `verify` fail.
REPRODUCED = "reproduced"
DIFFERS = "differs"
NOT_CHECKABLE = "not checkable"
MISPRINT = "misprint"
UNMATCHED = "unmatched"
OWN_INPUT = "own input"  # the value follows from what the paper put in, and tests no model

# Each ends the sentence "A value marked STATUS ...".
MEANINGS = {
    OWN_INPUT: "follows from what the paper put in",
    MISPRINT: "is wrong in the paper",
    UNMATCHED: "is not matched, for a known reason",
    NOT_CHECKABLE: "needs data that were not published",
}


class Finding(str):
    """A note that bears on the paper's conclusion, and so is always shown."""


@dataclass(frozen=True)
class Check:
    """A published value, the computed one, and how they compare."""

    table: str  # where the paper has it, like "10.3" or "text"
    item: str  # which value it is there
    published: float
    computed: float
    status: str
    note: str = ""


def check(
    table: str, item: str, published: float, computed: float, tolerance: float, note: str = ""
) -> Check:
    """Return a check that is reproduced if the values agree to an absolute `tolerance`."""
    status = REPRODUCED if abs(computed - published) <= tolerance else DIFFERS
    return Check(table, item, published, computed, status, note)


def faulty(
    table: str,
    item: str,
    published: float,
    computed: float,
    status: str,
    reason: str,
    confirmed: bool,
) -> Check:
    """Return the check of a value that is known to be at fault, for the given `reason`.

    It has the `status` only if the computed numbers have `confirmed` that. If not, it differs.
    """
    return Check(table, item, published, computed, status if confirmed else DIFFERS, reason)


def not_checkable(table: str, item: str, published: float, reason: str) -> Check:
    """Return the record of a published value that cannot be computed, for the given `reason`."""
    return Check(table, item, published, math.nan, NOT_CHECKABLE, reason)


def published_table(stock: str, name: str) -> pd.DataFrame:
    """Read one of a paper's tables from the bundled data of its `stock`."""
    return pd.read_csv(BUNDLED / "data" / stock / f"published_{name}.csv", dtype={"table": str})
