"""One published value beside the value computed now."""

import math
from dataclasses import dataclass

import pandas as pd

from bioecon.model.problem_file import BUNDLED

REPRODUCED = "reproduced"
DIFFERS = "differs"
NOT_CHECKABLE = "not checkable"
MISPRINT = "misprint"
UNMATCHED = "unmatched"
OWN_INPUT = "own input"  # the value follows from what the paper put in, and tests no model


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
    table: str
    item: str
    published: float
    computed: float
    status: str
    note: str = ""


def check(
    table: str, item: str, published: float, computed: float, tolerance: float, note: str = ""
) -> Check:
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
    """A known fault in the paper. It counts as one only if today's numbers bear its reason out."""
    return Check(table, item, published, computed, status if confirmed else DIFFERS, reason)


def not_checkable(table: str, item: str, published: float, reason: str) -> Check:
    return Check(table, item, published, math.nan, NOT_CHECKABLE, reason)


def published_table(stock: str, name: str) -> pd.DataFrame:
    return pd.read_csv(BUNDLED / "data" / stock / f"published_{name}.csv", dtype={"table": str})
