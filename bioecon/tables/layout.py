"""The user's answers to the questions that a file can leave open, such as which sheet to read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bioecon.errors import InputError, unknown

Where = Mapping[str, str | float | Iterable[str | float]]  # one or more values for each column
_CHOICES = {"decimal": ["point", "comma"], "missing": ["zero"], "repeated": ["sum"]}


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The options for reading one table. An option that is None has not been given."""

    sheet: str | None = None
    stock: str | None = None  # the label of the rows to keep, or the heading of the column to use
    where: Where | None = None  # a row is kept if each of these columns has one of its values
    year_column: str | None = None
    decimal: str | None = None  # the decimal mark: "point" or "comma"
    missing: str | None = None  # "zero": absent years and blank catches are zero
    repeated: str | None = None  # "sum": rows of the same year are added

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown(f"`{name}` choice", str(getattr(self, name)), choices)
        if not isinstance(self.where, Mapping | None):
            raise InputError('give `where` as a mapping, like `where={"fleet": 1}`.')

    def but(self, answers: Mapping[str, Any]) -> "Layout":
        """Return a copy with the options in `answers`, except those that are None or {}."""
        not_options = answers.keys() - vars(self).keys()
        if not_options:
            raise unknown("option", min(not_options), vars(self))
        given = {
            name: answer for name, answer in answers.items() if answer is not None and answer != {}
        }
        return replace(self, **given)

    def without(self, answer: "Unmatched") -> "Layout":
        """Return a copy without the unmatched option, or without that one column of `where`."""
        if answer.option != "where":
            return replace(self, **{answer.option: None})
        where = self.where or {}
        kept = {column: values for column, values in where.items() if column != answer.value}
        return replace(self, where=kept)


class Unmatched(InputError):
    """The error for an option that has no place in this table. It may suit another of the same run.

    `option` is the field of `Layout`. `value` is what was given for it, or for `where` the column.
    """

    def __init__(self, message: object, option: str = "", value: str = "") -> None:
        super().__init__(str(message))
        self.option = option
        self.value = value
